import { toTokenTree } from '../../decoding/candidate-tree.js';
import { type ExitBlend, unpackCandidates } from '../../decoding/early-exit.js';
import { PathMap, startsWith } from '../../decoding/path-map.js';
import { unpackTopLogits } from '../../decoding/retrieval/top-logits.js';
import { MAX_TREE_NODES } from '../../decoding/token-tree.js';
import { verifyMsOf } from '../../decoding/tree-sizing.js';
import type { Constraint } from '../../grammar/matching/constraint.js';
import type { GrammarPool } from '../../grammar/matching/grammar-pool.js';
import { type CheckedSequence, constraintOf } from '../../requests/sequence.js';
import type { Costs, Origin, Proposal, Verdict, Verifying } from '../../services/grpc/messages.js';
import { ActivityRecorder } from '../../worker/activity-recorder.js';
import type { DraftSequence } from '../draft-sequence.js';
import type { Drafter } from '../drafter.js';
import {
  type Draft,
  type DraftRound,
  type GrowthSettings,
  type GuessCache,
  type PassGuesses,
  type PassRequest,
  withCachedGuesses,
} from '../round.js';
import type { DrafterRouter, RoundContext } from '../routing/drafter-router.js';
import type { BudgetsByBatch, SpeculationBudget } from '../routing/speculation-budget.js';
import { blankProposal, type DraftTask, FeatureSubscriptions, type SendToTarget } from './draft-task.js';
import { drawing, needsDraws, unbiased } from './drawing.js';
import { type RolloutGuide, type RolloutOutcome, type RolloutPlan, Rollouts } from './rollouts.js';

/**
 * When no drafter pays, the task rests before it weighs the drafters again. A rest has at least this many tokens, and
 * lasts at least as long as this many round trips.
 */
const MIN_REST = { tokens: 24, roundTrips: 200 };
/** In a batch, a tree is offered with up to this many nodes more, for rows that the other sequences leave unused. */
const SPARE_NODES = 8;
/** No batch has a row to spare for a node that is less likely than this. */
const MIN_SPARE_SCORE = 0.05;

export interface TextTaskSpec
  extends Pick<RoundContext, 'drafters' | 'policy' | 'treeSize' | 'widths' | 'rule' | 'schedule'> {
  readonly sequence: CheckedSequence;
  readonly guide: RolloutGuide;
  /** How many of the early exit's candidates the rollouts want at each node. */
  readonly kappa: number;
  /** Whether the drafter runs on the target's cores. It then reads the prompt after the first token, so as not to delay it. */
  readonly sharesCores: boolean;
}

/** What all of a loop's text tasks share. */
export interface TextTaskContext {
  readonly router: DrafterRouter;
  readonly budgets: BudgetsByBatch;
  /** Without it, drafters know nothing of grammars. */
  readonly grammars: GrammarPool | undefined;
  blendOf(drafter: Drafter): ExitBlend;
  /** Returns how many sequences the loop is drafting for. */
  batchSize(): number;
  /** Returns how many of those sequences share a drafter's pass, on average. */
  sequencesPerPass(): number;
}

/** A round whose proposal is at the target. */
interface PendingRound {
  readonly draft: Draft | undefined;
  /** How much longer it takes than a round of plain decoding, in units of such rounds. */
  readonly extraCost: number;
  /** The budget that pays for it. */
  readonly budget: SpeculationBudget;
}

/** Returns a proposal's fields for a draft and its next best nodes, with the scores by which the target picks from them. */
function offerOf({ tree, nodes: sized }: Draft): Partial<Proposal> {
  const spare = tree.ranked.filter((node) => node.score >= MIN_SPARE_SCORE && !sized.includes(node));
  const nodes = [...sized, ...spare.slice(0, SPARE_NODES)].slice(0, MAX_TREE_NODES);
  const { tokens, parents } = toTokenTree(nodes);
  const scores = Buffer.from(Uint8Array.from(nodes, ({ score }) => Math.round(255 * score)).buffer);
  return { tokens: [...tokens], parents: [...parents], scores };
}

/**
 * Drafting for one text. A verdict starts a round, which ends in one proposal. Under the mirror schedule, rollouts then
 * run until the next verdict. If one of them has already sent the tree for that verdict, no round is needed.
 */
export class TextTask implements DraftTask {
  readonly sequence: DraftSequence & { readonly tokens: number[]; entropy?: number | undefined };
  readonly features: FeatureSubscriptions;
  readonly recorder: ActivityRecorder | undefined;
  nextPass: PassRequest | undefined;
  rollouts: Rollouts | undefined;
  prefiller: Drafter | undefined;
  /** The drafter that sends probes, if one does. */
  private readonly prober: Drafter | undefined;
  private readonly constraint: Constraint | undefined;
  private round: DraftRound | undefined;
  /** Whether a rollout had begun the round under way, as its proposal will say. */
  private origin: Origin = 'ORIGIN_UNSPECIFIED';
  /** Each drafter's guesses for the paths that are still possible. The serial schedule keeps none. */
  private readonly guessCaches = new Map<Drafter, GuessCache>();
  /** The cache of the drafter that made the latest rollouts. A round starts from the guesses in it. */
  private rolloutCache: GuessCache | undefined;
  /** The costed drafter that last drafted for the sequence. */
  private currentDrafter: Drafter | undefined;
  /** The costs that the target last sent. They come with its first verdict. */
  private costs: Costs | undefined;
  /** The time since the last verdict, in a model's passes and otherwise. `ownMs` is this sequence's share of both. */
  private spent = { passMs: 0, otherMs: 0, ownMs: 0 };
  private pending: PendingRound | undefined;

  constructor(
    private readonly spec: TextTaskSpec,
    private readonly context: TextTaskContext,
    private readonly send: SendToTarget,
  ) {
    const { promptLength, maxLength, sampling, inspect, cacheScope: scope } = spec.sequence;
    const prediction = spec.sequence.prediction?.length ? spec.sequence.prediction : undefined;
    const tokens = [...spec.sequence.tokens];
    // The loop does not count this task yet.
    const batch = context.batchSize() + 1;
    const draws = needsDraws(spec.sequence) && drawing(spec.sequence, tokens);
    const constraint = constraintOf(spec.sequence, tokens, context.grammars);
    this.constraint = constraint;
    this.sequence = { tokens, promptLength, maxLength, sampling, scope, prediction, constraint, ...draws };
    this.recorder = inspect ? ActivityRecorder.forSequence() : undefined;
    this.prober = spec.drafters.find(({ probes }) => probes);
    const speculator = context.router.chooseSpeculator({ ...spec, sequence: this.sequence, batch });
    this.features = new FeatureSubscriptions(this.sequence, spec.drafters, speculator, batch);
    send({ attach: this.features.attach(spec.sequence) });
  }

  /** Commits the verdict's tokens and moves on to the next round. A round that is still under way is dropped. */
  onVerdict(verdict: Verdict): void {
    this.costs = verdict.costs ?? this.costs;
    if (verdict.tokens.length === 0) {
      // This verdict only answers the attach. The target is still reading the prompt, and a drafter may do so too.
      this.prefiller = this.spec.sharesCores ? undefined : this.context.router.choosePrefiller(this.roundContext());
      // A batch with no rows to spare need not wait for a first round that would only say so.
      const cue = this.context.batchSize() > 1 ? this.context.router.restCue(this.roundContext()) : undefined;
      if (cue !== undefined) this.propose(undefined, { rest: this.restTokens, cue });
      return;
    }
    const start = performance.now();
    const rollout = this.rollouts?.onVerdict(verdict.tokens);
    this.commit(verdict);
    this.learnFromRound(verdict.tokens);
    this.resetRound(rollout);
    this.addTime(0, performance.now() - start);

    if (rollout?.proposed)
      this.awaitVerdict(rollout.proposed, this.context.router.planRollouts(this.roundContext(), rollout.proposed));
    else this.restOrStartRound();
  }

  onVerifying({ position, tokens, parents, exit }: Verifying): void {
    if (position === this.sequence.tokens.length)
      this.rollouts?.onVerifying({ tokens, parents }, exit.map(unpackCandidates));
  }

  onClosed(tokens: readonly number[]): void {
    for (const token of tokens) this.sequence.tokens.push(token);
  }

  onGuesses({ drafter, nodes }: PassRequest, guesses: PassGuesses): void {
    if ((this.spec.schedule ?? 'serial') !== 'serial')
      for (const [at, { path }] of nodes.entries()) this.guessCacheOf(drafter).guesses.set(path, guesses[at] ?? []);
    if (this.rollouts) this.rollouts.advance();
    else this.advanceRound(guesses);
  }

  addTime(passMs: number, otherMs: number, share = 1): void {
    this.spent.passMs += passMs;
    this.spent.otherMs += otherMs;
    this.spent.ownMs += share * (passMs + otherMs);
  }

  rest(tokens: number): void {
    this.propose(undefined, { rest: tokens });
  }

  release(): void {
    this.constraint?.release();
    for (const drafter of this.spec.drafters) drafter.release?.(this.sequence);
  }

  /** Gives the drafters all that the verdict holds, and drops the cached guesses that it rules out. */
  private commit({ tokens, features, probed, entropy, topLogits }: Verdict): void {
    const { sequence, spec } = this;
    if (features) this.features.receive(features);
    this.prober?.probed?.(sequence, probed?.map(({ ids }) => ids) ?? []);
    sequence.entropy = entropy;
    const from = sequence.tokens.length;
    for (const token of tokens) sequence.tokens.push(token);
    for (const drafter of spec.drafters) drafter.commit?.(sequence, from);
    const rows = topLogits ? unpackTopLogits(topLogits) : [];
    for (const drafter of spec.drafters) drafter.readLogits?.(sequence, rows);
    for (const { drafter, guesses } of this.guessCaches.values()) {
      // With the verdict's features a speculator guesses better than it did without.
      if (drafter.follows) guesses.clear();
      guesses.advance(tokens);
    }
  }

  /** Enters the round that has just been verified in its drafter's track record and in the speculation budget. */
  private learnFromRound(committed: readonly number[]): void {
    if (!this.pending) return;
    const { draft, extraCost, budget } = this.pending;
    if (draft) this.context.router.learn(this.roundContext(), draft, committed);
    if (this.spec.treeSize !== undefined) return;
    const accepted = draft?.nodes.filter(({ path }) => startsWith(committed, path)).length ?? 0;
    budget.record(committed.length, accepted - extraCost);
  }

  /** Forgets the work for the position that has passed. `rollout` is undefined if no rollouts ran. */
  private resetRound(rollout: RolloutOutcome | undefined): void {
    this.prefiller = undefined;
    this.pending = undefined;
    this.nextPass = undefined;
    this.rollouts = undefined;
    this.spent = { passMs: 0, otherMs: 0, ownMs: 0 };
    if (rollout) this.origin = rollout.begun ? 'ORIGIN_RESUMED' : 'ORIGIN_FRESH';
    else this.origin = 'ORIGIN_UNSPECIFIED';
  }

  /** Rests if the speculation budget is spent. A tree of a fixed size is drafted whatever it costs. */
  private restOrStartRound(): void {
    const remaining = this.sequence.maxLength - this.sequence.tokens.length;
    const restTokens = this.spec.treeSize === undefined ? this.budget.takeRest(remaining) : 0;
    if (restTokens > 0) {
      this.rest(restTokens);
      return;
    }
    const round = this.context.router.startRound(this.roundContext());
    this.round = this.rolloutCache ? withCachedGuesses(round, this.rolloutCache) : round;
    this.advanceRound([]);
  }

  /** Resumes the round with the guesses of its last pass. It then either needs another pass or ends. */
  private advanceRound(guesses: PassGuesses): void {
    const start = performance.now();
    const next = this.round!.next(guesses);
    this.addTime(0, performance.now() - start);
    this.nextPass = next.done ? undefined : next.value;
    if (next.done) this.finishRound(next.value && unbiased(next.value, this.spec.treeSize ?? MAX_TREE_NODES));
  }

  /** Proposes the round's draft, with any probes, and with a rest if the rounds after it would not pay. */
  private finishRound(draft: Draft | undefined): void {
    const { router } = this.context;
    const context = this.roundContext();
    const probes = this.prober?.probes?.(this.sequence, router.probeRows(context)) ?? [];
    const cue = router.restCue(context);
    const rolloutGrowth = draft && cue === undefined ? router.planRollouts(context, draft) : undefined;
    const rest = cue === undefined ? {} : { rest: (draft?.nodes.length ?? 0) + this.restTokens, cue };
    const isShared = draft && !rolloutGrowth && probes.length === 0 && this.mayBeTrimmed;
    this.propose(draft, {
      ...rest,
      ...(isShared && offerOf(draft)),
      origin: this.origin,
      kappa: rolloutGrowth ? this.kappa : 0,
      probes: probes.map((ids) => ({ ids: [...ids] })),
    });
    this.awaitVerdict(draft, rolloutGrowth, probes.flat().length);
  }

  /** Notes that the target has this draft, and what the round costs. With a `rolloutGrowth`, it starts the rollouts. */
  private awaitVerdict(draft: Draft | undefined, rolloutGrowth: GrowthSettings | undefined, probeRows = 0): void {
    const { verifyMs, channelMs } = this.costs!;
    const roundMs = this.spent.ownMs + channelMs + verifyMsOf(verifyMs, (draft?.nodes.length ?? 0) + probeRows);
    this.pending = { draft, extraCost: roundMs / verifyMs[0]! - 1, budget: this.budget };
    const drafter = rolloutGrowth?.drafter ?? draft?.drafter;
    if (drafter?.cost) this.currentDrafter = drafter;
    if (draft && rolloutGrowth) this.startRollouts(draft, rolloutGrowth);
  }

  /** Starts drafting the trees that may follow the one that the target is verifying. */
  private startRollouts(verifying: Draft, growth: GrowthSettings): void {
    this.rolloutCache = this.guessCacheOf(growth.drafter);
    const plan: RolloutPlan = {
      growth,
      guide: this.spec.guide,
      cache: this.rolloutCache,
      blend: this.context.blendOf(growth.drafter),
      propose: (assumed, draft) =>
        this.propose(draft, {
          assumed: [...assumed],
          origin: 'ORIGIN_AHEAD',
          kappa: this.kappa,
          passMs: 0,
          otherMs: 0,
        }),
    };
    this.rollouts = new Rollouts(plan, toTokenTree(verifying.nodes));
  }

  /** Sends a proposal that holds this draft, or no tree. The `fields` replace its defaults. */
  private propose(draft: Draft | undefined, fields: Partial<Proposal>): void {
    const { passMs, otherMs } = this.spent;
    const { tokens, parents } = toTokenTree(draft?.nodes ?? []);
    const drafter = draft?.drafter.label?.(this.sequence) ?? draft?.drafter.name ?? '';
    const tree = { tokens: [...tokens], parents: [...parents], drafter };
    const { reads } = this.spec.sequence.rule;
    const notes = draft && reads ? [draft.tree.root, ...draft.nodes].map((node) => ({ [reads]: node[reads] })) : [];
    const work = this.recorder && { work: { activities: this.recorder.take(), sentMs: this.recorder.nowMs } };
    const blank = blankProposal(this.sequence.tokens.length);
    const grammar = this.constraint && { grammarMs: this.constraint.takeMs() };
    this.send({ proposal: { ...blank, ...tree, ...work, ...grammar, notes, passMs, otherMs, ...fields } });
  }

  private guessCacheOf(drafter: Drafter): GuessCache {
    if (!this.guessCaches.has(drafter)) this.guessCaches.set(drafter, { drafter, guesses: new PathMap() });
    return this.guessCaches.get(drafter)!;
  }

  /** Whether the target may size the tree for its batch. Rules that read notes need the tree as it was drafted. */
  private get mayBeTrimmed(): boolean {
    return this.context.batchSize() > 1 && this.spec.treeSize === undefined && !this.spec.sequence.rule.reads;
  }

  private get restTokens(): number {
    const { channelMs, verifyMs } = this.costs!;
    const tokens = Math.ceil((MIN_REST.roundTrips * channelMs) / verifyMs[0]!);
    return Math.min(this.sequence.maxLength, Math.max(MIN_REST.tokens, tokens));
  }

  private get budget(): SpeculationBudget {
    return this.context.budgets.of(this.context.batchSize());
  }

  /** How many of the early exit's candidates to ask for. Rollouts that the drafter alone guides need none. */
  private get kappa(): number {
    return this.spec.guide === 'drafter' ? 0 : this.spec.kappa;
  }

  private roundContext(): RoundContext {
    return {
      ...this.spec,
      sequence: this.sequence,
      currentDrafter: this.currentDrafter,
      costs: { ...this.costs!, verifyMs: this.budget.affordable(this.costs!.verifyMs) },
      batch: this.context.sequencesPerPass(),
    };
  }
}
