import { type Guess, toTokenTree } from '../decoding/candidate-tree.js';
import { type ExitBlend, unpackCandidates } from '../decoding/early-exit.js';
import { PathMap } from '../decoding/path-map.js';
import { OutriderError } from '../errors.js';
import type {
  Costs,
  ExchangeRequest,
  FeatureKind,
  Features,
  Origin,
  Proposal,
  Verdict,
  Verifying,
} from '../services/grpc/messages.js';
import type { CheckedSequence } from '../services/sequence.js';
import { WorkLog } from '../services/timeline.js';
import type { Allowance } from './allowance.js';
import type { Drafter, DraftSequence } from './drafter.js';
import { type Guide, Rollouts } from './rollouts.js';
import { type Answers, type Ask, type Draft, type Growth, type Round, recalling } from './round.js';
import type { Router, Situation } from './router.js';

/** When no drafter pays, the question is asked again after this many tokens. */
const IDLE_TOKENS = 24;

export interface JobSpec extends Pick<Situation, 'drafters' | 'policy' | 'treeSize' | 'schedule'> {
  readonly sequence: CheckedSequence;
  readonly guide: Guide;
  readonly kappa: number;
}

/** What all of a loop's jobs share. */
export interface JobContext {
  readonly router: Router;
  readonly allowance: Allowance;
  blendOf(drafter: Drafter): ExitBlend;
  batch(): number;
  /** How many of the batch share a drafter's pass, on average. */
  sharing(): number;
}

/**
 * Drafting for one sequence. A verdict starts a round, which ends in one proposal. In the mirror schedule rollouts then
 * run until the next verdict, and if one of them has given the target its tree, no round is needed.
 */
export class DraftJob {
  readonly sequence: DraftSequence & { readonly tokens: number[] };
  /** Only if the sequence is inspected. */
  readonly work: WorkLog | undefined;
  /** The pass that the round under way, and so the target, is waiting for. */
  ask: Ask | undefined;
  rollouts: Rollouts | undefined;
  /** The drafter that is to read the prompt while the target does. */
  warming: Drafter | undefined;
  /** The drafter that asked for the prompt's cache, and the one that reads a speculator's features. */
  private readonly asker: Drafter | undefined;
  private readonly follower: Drafter | undefined;
  private round: Round | undefined;
  private origin: Origin = 'ORIGIN_UNSPECIFIED';
  /** What each drafter has said of the paths that are still open. The serial schedule keeps none. */
  private readonly heard = new Map<Drafter, Answers>();
  /** Those of the drafter that rolls out. */
  private answers: Answers | undefined;
  private costs: Costs | undefined;
  private spent = { passMs: 0, otherMs: 0, ownMs: 0 };
  /** The proposal that awaits its verdict, and what it costs beyond a plain round, in plain rounds. */
  private pending: { draft?: Draft | undefined; cost: number } | undefined;

  constructor(
    private readonly spec: JobSpec,
    private readonly context: JobContext,
    private readonly send: (message: Omit<ExchangeRequest, 'handle'>) => void,
  ) {
    const { id, attempt, tokens, promptLength, maxLength, sampling } = spec.sequence;
    this.sequence = { tokens: [...tokens], promptLength, maxLength, sampling };
    this.work = spec.sequence.inspect ? new WorkLog() : undefined;
    let features: FeatureKind | undefined;
    this.asker = spec.drafters.find((drafter) => {
      features = drafter.wants?.(this.sequence, context.batch() + 1);
      return features;
    });
    const speculator = context.router.followed({ ...spec, sequence: this.sequence, batch: context.batch() + 1 }) ?? '';
    this.follower = spec.drafters.find(({ follows }) => follows?.speculator === speculator);
    const wanted = { features: features ?? 'FEATURE_KIND_UNSPECIFIED', speculator };
    send({ attach: { sequence: id, attempt, known: tokens.length, ...wanted } });
  }

  receive(features: Features): void {
    if (features.kind !== 'FEATURE_KIND_SPECULATOR') {
      this.asker?.receive?.(this.sequence, features);
    } else if (features.count > 0) {
      this.follower?.receive?.(this.sequence, features);
    } else if (this.spec.drafters.every((drafter) => drafter === this.follower || !drafter.cost)) {
      const problem = `the target worker makes no features for ${this.follower?.name}; start it with --speculator`;
      throw new OutriderError('FAILED_PRECONDITION', problem);
    }
  }

  /** Drops any round under way: it was for a position that has passed. */
  hear({ tokens, costs, features }: Verdict): void {
    const { router, allowance } = this.context;
    this.costs = costs ?? this.costs;
    if (tokens.length === 0) {
      this.warming = router.favourite(this.situation());
      return;
    }
    const start = performance.now();
    const found = this.rollouts?.settle(tokens);
    if (features) this.receive(features);
    this.commit(tokens);

    this.warming = this.pending = this.ask = this.rollouts = undefined;
    this.spent = { passMs: 0, otherMs: 0, ownMs: 0 };
    this.origin = !found ? 'ORIGIN_UNSPECIFIED' : found.begun ? 'ORIGIN_RESUMED' : 'ORIGIN_FRESH';
    this.charge(0, performance.now() - start);
    const rest = this.spec.treeSize === undefined ? allowance.rest : 0;
    if (found?.offered) {
      this.await(found.offered, router.overlap(this.situation(), found.offered));
    } else if (rest > 0) {
      this.pending = { cost: 0 };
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

  /**
   * Adds time to the round under way. The whole batch waits for it, and `share` of that is this sequence's doing.
   * Catching up has none: it was weighed when the drafter was chosen.
   */
  charge(passMs: number, otherMs: number, share = 1): void {
    this.spent.passMs += passMs;
    this.spent.otherMs += otherMs;
    this.spent.ownMs += share * (passMs + otherMs);
  }

  /** Takes the guesses for the round's ask, or for the rollouts'. */
  answer({ drafter, nodes }: Ask, guesses: readonly (readonly Guess[])[]): void {
    if ((this.spec.schedule ?? 'serial') !== 'serial')
      for (const [at, { path }] of nodes.entries()) this.answersOf(drafter).guesses.set(path, guesses[at] ?? []);
    if (this.rollouts) this.rollouts.advance();
    else this.advance(guesses);
  }

  /** Tells the target to go on without us for this many tokens. */
  rest(tokens: number): void {
    this.propose(undefined, { rest: tokens });
  }

  release(): void {
    for (const drafter of this.spec.drafters) drafter.release?.(this.sequence);
  }

  private commit(tokens: readonly number[]): void {
    const { router, allowance } = this.context;
    const { sequence, spec, pending } = this;
    const from = sequence.tokens.length;
    for (const token of tokens) sequence.tokens.push(token);
    for (const drafter of spec.drafters) drafter.commit?.(sequence, from);
    for (const { drafter, guesses } of this.heard.values()) {
      // With the verdict's features a speculator guesses better than it did without.
      if (drafter.follows) guesses.clear();
      guesses.advance(tokens);
    }
    if (pending?.draft) router.learn(sequence, pending.draft, tokens);
    if (pending && spec.treeSize === undefined) {
      const accepted = pending.draft?.nodes.filter(({ path }) => path.every((token, depth) => token === tokens[depth]));
      allowance.settle(tokens.length, (accepted?.length ?? 0) - pending.cost);
    }
  }

  private advance(guesses: readonly (readonly Guess[])[]): void {
    const { router } = this.context;
    const start = performance.now();
    const next = this.round!.next(guesses);
    this.charge(0, performance.now() - start);
    this.ask = next.done ? undefined : next.value;
    if (!next.done) return;

    const draft = next.value;
    const cue = router.cue(this.situation());
    const growth = draft && cue === undefined ? router.overlap(this.situation(), draft) : undefined;
    const rest = cue === undefined ? {} : { rest: (draft?.nodes.length ?? 0) + IDLE_TOKENS, cue };
    this.propose(draft, { ...rest, origin: this.origin, kappa: growth ? this.kappa : 0 });
    this.await(draft, growth);
  }

  /** The target has this draft. With a `growth`, the trees that may follow it are rolled out meanwhile. */
  private await(draft: Draft | undefined, growth: Growth | undefined): void {
    const { verifyMs, channelMs } = this.costs!;
    const cost = (this.spent.ownMs + channelMs + (verifyMs[draft?.nodes.length ?? 0] ?? 0)) / verifyMs[0]! - 1;
    this.pending = { draft, cost };
    if (!draft || !growth) return;
    const { drafter } = growth;
    const answers = this.answersOf(drafter);
    this.answers = answers;
    const offer = (assumed: readonly number[], next: Draft) =>
      this.propose(next, { assumed: [...assumed], origin: 'ORIGIN_AHEAD', kappa: this.kappa, passMs: 0, otherMs: 0 });
    const plan = { growth, answers, offer, guide: this.spec.guide, blend: this.context.blendOf(drafter) };
    this.rollouts = new Rollouts(plan, toTokenTree(draft.nodes));
  }

  private answersOf(drafter: Drafter): Answers {
    if (!this.heard.has(drafter)) this.heard.set(drafter, { drafter, guesses: new PathMap() });
    return this.heard.get(drafter)!;
  }

  private get kappa(): number {
    return this.spec.guide === 'drafter' ? 0 : this.spec.kappa;
  }

  private propose(draft: Draft | undefined, content: Partial<Proposal>): void {
    const { passMs, otherMs } = this.spent;
    const { tokens, parents } = toTokenTree(draft?.nodes ?? []);
    const tree = { tokens: [...tokens], parents: [...parents], drafter: draft?.drafter.name ?? '' };
    const plain = { assumed: [], rest: 0, cue: 0, kappa: 0, origin: 'ORIGIN_UNSPECIFIED' as const };
    const work = this.work && { work: { activities: this.work.take(), sentMs: this.work.nowMs } };
    const base = this.sequence.tokens.length;
    this.send({ proposal: { ...plain, ...tree, ...work, base, passMs, otherMs, ...content } });
  }

  private situation(): Situation {
    const { spec, sequence, answers, context } = this;
    return { ...spec, sequence, rolling: answers?.drafter, costs: this.costs!, batch: context.sharing() };
  }
}
