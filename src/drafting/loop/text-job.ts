import { type Guess, toTokenTree } from '../../decoding/candidate-tree.js';
import { type ExitBlend, unpackCandidates } from '../../decoding/early-exit.js';
import { PathMap } from '../../decoding/path-map.js';
import { MAX_TREE_NODES } from '../../decoding/token-tree.js';
import { verifyMsOf } from '../../decoding/tree-sizing.js';
import type { CheckedSequence } from '../../requests/sequence.js';
import type { Costs, Origin, Proposal, Verdict, Verifying } from '../../services/grpc/messages.js';
import { ActivityRecorder } from '../../worker/activity-recorder.js';
import type { DraftSequence } from '../draft-sequence.js';
import type { Drafter } from '../drafter.js';
import {
  type Draft,
  type DrafterAnswers,
  type DraftRound,
  type GrowthSettings,
  type PassRequest,
  recalling,
} from '../round.js';
import type { DrafterRouter, RoundContext } from '../routing/drafter-router.js';
import type { BudgetsByBatch, SpeculationBudget } from '../routing/speculation-budget.js';
import { drawing, needsDraws, unbiased } from './drawing.js';
import { type RolloutGuide, Rollouts } from './rollouts.js';
import { blankProposal, FeatureSubscriptions, type SendUp, type SequenceJob } from './sequence-job.js';

/** When no drafter pays, the question is asked again after this many tokens. */
const IDLE_TOKENS = 24;

export interface JobSpec
  extends Pick<RoundContext, 'drafters' | 'policy' | 'treeSize' | 'widths' | 'rule' | 'schedule'> {
  readonly sequence: CheckedSequence;
  readonly guide: RolloutGuide;
  readonly kappa: number;
  /** Whether the drafter runs on the target's cores. It then reads the prompt after the first token, not to delay that. */
  readonly sharesCores: boolean;
}

/** What all of a loop's jobs share. */
export interface JobContext {
  readonly router: DrafterRouter;
  readonly allowances: BudgetsByBatch;
  blendOf(drafter: Drafter): ExitBlend;
  batch(): number;
  /** How many of the batch share a drafter's pass, on average. */
  sharing(): number;
}

/**
 * Drafting for one sequence. A verdict starts a round, which ends in one proposal. In the mirror schedule rollouts then
 * run until the next verdict, and if one of them has given the target its tree, no round is needed.
 */
export class TextJob implements SequenceJob {
  readonly sequence: DraftSequence & { readonly tokens: number[]; entropy?: number | undefined };
  readonly features: FeatureSubscriptions;
  readonly recorder: ActivityRecorder | undefined;
  ask: PassRequest | undefined;
  rollouts: Rollouts | undefined;
  warming: Drafter | undefined;
  private readonly prober: Drafter | undefined;
  private round: DraftRound | undefined;
  private origin: Origin = 'ORIGIN_UNSPECIFIED';
  /** What each drafter has said of the paths that are still open. The serial schedule keeps none. */
  private readonly heard = new Map<Drafter, DrafterAnswers>();
  /** Those of the drafter that rolls out. */
  private answers: DrafterAnswers | undefined;
  private incumbent: Drafter | undefined;
  private costs: Costs | undefined;
  private spent = { passMs: 0, otherMs: 0, ownMs: 0 };
  /** The proposal that awaits its verdict, and what it costs beyond a plain round, in plain rounds. */
  private pending: { draft: Draft | undefined; cost: number; allowance: SpeculationBudget } | undefined;

  constructor(
    private readonly spec: JobSpec,
    private readonly context: JobContext,
    private readonly send: SendUp,
  ) {
    const { promptLength, maxLength, sampling, inspect } = spec.sequence;
    const [tokens, batch] = [[...spec.sequence.tokens], context.batch() + 1];
    const draws = needsDraws(spec.sequence) && drawing(spec.sequence, tokens);
    this.sequence = { tokens, promptLength, maxLength, sampling, ...draws };
    this.recorder = inspect ? ActivityRecorder.forSequence() : undefined;
    this.prober = spec.drafters.find(({ probes }) => probes);
    const speculator = context.router.followed({ ...spec, sequence: this.sequence, batch });
    this.features = new FeatureSubscriptions(this.sequence, spec.drafters, speculator, batch);
    send({ attach: this.features.attach(spec.sequence) });
  }

  /** Drops any round under way: it was for a position that has passed. */
  hear({ tokens, costs, features, probed, entropy }: Verdict): void {
    const { router } = this.context;
    this.costs = costs ?? this.costs;
    if (tokens.length === 0) {
      this.warming = this.spec.sharesCores ? undefined : router.favourite(this.situation());
      return;
    }
    const start = performance.now();
    const found = this.rollouts?.settle(tokens);
    if (features) this.features.receive(features);
    this.prober?.probed?.(this.sequence, probed?.map(({ ids }) => ids) ?? []);
    this.sequence.entropy = entropy;
    this.commit(tokens);

    this.warming = this.pending = this.ask = this.rollouts = undefined;
    this.spent = { passMs: 0, otherMs: 0, ownMs: 0 };
    this.origin = !found ? 'ORIGIN_UNSPECIFIED' : found.begun ? 'ORIGIN_RESUMED' : 'ORIGIN_FRESH';
    this.charge(0, performance.now() - start);
    const remaining = this.sequence.maxLength - this.sequence.tokens.length;
    const rest = this.spec.treeSize === undefined && !found?.offered ? this.allowance.takeRest(remaining) : 0;
    if (found?.offered) {
      this.await(found.offered, router.overlap(this.situation(), found.offered));
    } else if (rest > 0) {
      this.rest(rest);
    } else {
      const round = router.round(this.situation());
      this.round = this.answers ? recalling(round, this.answers) : round;
      this.advance([]);
    }
  }

  watch({ position, tokens, parents, exit }: Verifying): void {
    if (position === this.sequence.tokens.length) this.rollouts?.hear({ tokens, parents }, exit.map(unpackCandidates));
  }

  /** Catching up has no share: it was weighed when the drafter was chosen. */
  charge(passMs: number, otherMs: number, share = 1): void {
    this.spent.passMs += passMs;
    this.spent.otherMs += otherMs;
    this.spent.ownMs += share * (passMs + otherMs);
  }

  /** Takes the guesses for the round's ask, or for the rollouts'. */
  answer({ drafter, nodes }: PassRequest, guesses: readonly (readonly Guess[])[]): void {
    if ((this.spec.schedule ?? 'serial') !== 'serial')
      for (const [at, { path }] of nodes.entries()) this.answersOf(drafter).guesses.set(path, guesses[at] ?? []);
    if (this.rollouts) this.rollouts.advance();
    else this.advance(guesses);
  }

  rest(tokens: number): void {
    this.propose(undefined, { rest: tokens });
  }

  release(): void {
    for (const drafter of this.spec.drafters) drafter.release?.(this.sequence);
  }

  private commit(tokens: readonly number[]): void {
    const { router } = this.context;
    const { sequence, spec, pending } = this;
    const from = sequence.tokens.length;
    for (const token of tokens) sequence.tokens.push(token);
    for (const drafter of spec.drafters) drafter.commit?.(sequence, from);
    for (const { drafter, guesses } of this.heard.values()) {
      // With the verdict's features a speculator guesses better than it did without.
      if (drafter.follows) guesses.clear();
      guesses.advance(tokens);
    }
    if (pending?.draft) router.learn(this.situation(), pending.draft, tokens);
    if (pending && spec.treeSize === undefined) {
      const accepted = pending.draft?.nodes.filter(({ path }) => path.every((token, depth) => token === tokens[depth]));
      pending.allowance.settle(tokens.length, (accepted?.length ?? 0) - pending.cost);
    }
  }

  private advance(guesses: readonly (readonly Guess[])[]): void {
    const { router } = this.context;
    const start = performance.now();
    const next = this.round!.next(guesses);
    this.charge(0, performance.now() - start);
    this.ask = next.done ? undefined : next.value;
    if (!next.done) return;

    const draft = next.value && unbiased(next.value, this.spec.treeSize ?? MAX_TREE_NODES);
    const probes = this.prober?.probes?.(this.sequence, router.probeRows(this.situation())) ?? [];
    const cue = router.cue(this.situation());
    const growth = draft && cue === undefined ? router.overlap(this.situation(), draft) : undefined;
    const rest = cue === undefined ? {} : { rest: (draft?.nodes.length ?? 0) + IDLE_TOKENS, cue };
    this.propose(draft, {
      ...rest,
      origin: this.origin,
      kappa: growth ? this.kappa : 0,
      probes: probes.map((ids) => ({ ids: [...ids] })),
    });
    this.await(draft, growth, probes.flat().length);
  }

  /** The target has this draft. With a `growth`, the trees that may follow it are rolled out meanwhile. */
  private await(draft: Draft | undefined, growth: GrowthSettings | undefined, probeRows = 0): void {
    const { verifyMs, channelMs } = this.costs!;
    const cost =
      (this.spent.ownMs + channelMs + verifyMsOf(verifyMs, (draft?.nodes.length ?? 0) + probeRows)) / verifyMs[0]! - 1;
    this.pending = { draft, cost, allowance: this.allowance };
    const latest = growth?.drafter ?? draft?.drafter;
    if (latest?.cost) this.incumbent = latest;
    if (!draft || !growth) return;
    const { drafter } = growth;
    const answers = this.answersOf(drafter);
    this.answers = answers;
    const offer = (assumed: readonly number[], next: Draft) =>
      this.propose(next, { assumed: [...assumed], origin: 'ORIGIN_AHEAD', kappa: this.kappa, passMs: 0, otherMs: 0 });
    const plan = { growth, answers, offer, guide: this.spec.guide, blend: this.context.blendOf(drafter) };
    this.rollouts = new Rollouts(plan, toTokenTree(draft.nodes));
  }

  private answersOf(drafter: Drafter): DrafterAnswers {
    if (!this.heard.has(drafter)) this.heard.set(drafter, { drafter, guesses: new PathMap() });
    return this.heard.get(drafter)!;
  }

  private get allowance(): SpeculationBudget {
    return this.context.allowances.of(this.context.batch());
  }

  private get kappa(): number {
    return this.spec.guide === 'drafter' ? 0 : this.spec.kappa;
  }

  private propose(draft: Draft | undefined, content: Partial<Proposal>): void {
    const { passMs, otherMs } = this.spent;
    const { tokens, parents } = toTokenTree(draft?.nodes ?? []);
    const drafter = draft?.drafter.label?.(this.sequence) ?? draft?.drafter.name ?? '';
    const tree = { tokens: [...tokens], parents: [...parents], drafter };
    const { reads } = this.spec.sequence.rule;
    const notes = draft && reads ? [draft.tree.root, ...draft.nodes].map((node) => ({ [reads]: node[reads] })) : [];
    const work = this.recorder && { work: { activities: this.recorder.take(), sentMs: this.recorder.nowMs } };
    const blank = blankProposal(this.sequence.tokens.length);
    this.send({ proposal: { ...blank, ...tree, ...work, notes, passMs, otherMs, ...content } });
  }

  private situation(): RoundContext {
    const { spec, sequence, incumbent, context } = this;
    return { ...spec, sequence, incumbent, costs: this.costs!, batch: context.sharing() };
  }
}
