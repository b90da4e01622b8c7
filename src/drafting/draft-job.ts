import { toTokenTree } from '../decoding/candidate-tree.js';
import { OutriderError } from '../errors.js';
import type { Costs, ExchangeRequest, FeatureKind, Features, Proposal, Verdict } from '../services/grpc/messages.js';
import type { CheckedSequence } from '../services/sequence.js';
import type { Allowance } from './allowance.js';
import type { Drafter, DraftSequence } from './drafter.js';
import type { Ask, Draft, Round, Router, Situation } from './router.js';

/** When no drafter pays, the question is asked again after this many tokens. */
const IDLE_TOKENS = 24;

export interface JobSpec extends Pick<Situation, 'drafters' | 'policy' | 'treeSize'> {
  readonly sequence: CheckedSequence;
}

/** What all of a loop's jobs share. */
export interface JobContext {
  readonly router: Router;
  readonly allowance: Allowance;
  batch(): number;
  /** How many of the batch share a drafter's pass, on average. */
  sharing(): number;
}

/** Drafting for one sequence, in the serial schedule: each verdict starts a round, which ends in one proposal. */
export class DraftJob {
  readonly sequence: DraftSequence & { readonly tokens: number[] };
  /** The pass that the round under way is waiting for. */
  ask: Ask | undefined;
  /** The drafter that is to read the prompt while the target does. */
  warming: Drafter | undefined;
  /** The drafter that asked for the prompt's cache, and the one that reads a speculator's features. */
  private readonly asker: Drafter | undefined;
  private readonly follower: Drafter | undefined;
  private round: Round | undefined;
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
    if (features.count > 0) {
      const reader = features.kind === 'FEATURE_KIND_SPECULATOR' ? this.follower : this.asker;
      reader?.receive?.(this.sequence, features);
    } else if (this.spec.drafters.every((drafter) => drafter === this.follower || !drafter.cost)) {
      const problem = `the target worker makes no features for ${this.follower?.name}; start it with --speculator`;
      throw new OutriderError('FAILED_PRECONDITION', problem);
    }
  }

  /** Drops any round under way: it was for a position that has passed. */
  hear({ tokens, costs, features }: Verdict): void {
    const { router, allowance } = this.context;
    const { sequence, spec, pending } = this;
    this.costs = costs ?? this.costs;
    if (tokens.length === 0) {
      this.warming = router.favourite(this.situation());
      return;
    }
    const start = performance.now();
    const from = sequence.tokens.length;
    if (features) this.receive(features);
    for (const token of tokens) sequence.tokens.push(token);
    for (const drafter of spec.drafters) drafter.commit?.(sequence, from);
    if (pending?.draft) router.learn(sequence, pending.draft, tokens);
    if (pending && spec.treeSize === undefined) {
      const accepted = pending.draft?.nodes.filter(({ path }) => path.every((token, depth) => token === tokens[depth]));
      allowance.settle(tokens.length, (accepted?.length ?? 0) - pending.cost);
    }

    this.warming = this.pending = this.ask = undefined;
    this.spent = { passMs: 0, otherMs: 0, ownMs: 0 };
    this.charge(0, performance.now() - start);
    const rest = spec.treeSize === undefined ? allowance.rest : 0;
    if (rest > 0) {
      this.pending = { cost: 0 };
      this.rest(rest);
    } else {
      this.round = router.round(this.situation());
      this.advance();
    }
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

  /** Goes on with the round, once what it asked for is done. */
  advance(): void {
    const start = performance.now();
    const next = this.round!.next();
    this.charge(0, performance.now() - start);
    this.ask = next.done ? undefined : next.value;
    if (!next.done) return;

    const nodes = next.value?.nodes ?? [];
    const { verifyMs, channelMs } = this.costs!;
    this.pending = {
      draft: next.value,
      cost: (this.spent.ownMs + channelMs + (verifyMs[nodes.length] ?? 0)) / verifyMs[0]! - 1,
    };
    const { tokens, parents } = toTokenTree(nodes);
    const cue = this.context.router.cue(this.situation());
    const rest = cue === undefined ? {} : { rest: nodes.length + IDLE_TOKENS, cue };
    this.propose({ tokens: [...tokens], parents: [...parents], drafter: next.value?.drafter.name ?? '', ...rest });
  }

  /** Tells the target to go on without us for this many tokens. */
  rest(tokens: number): void {
    this.propose({ rest: tokens });
  }

  release(): void {
    for (const drafter of this.spec.drafters) drafter.release?.(this.sequence);
  }

  private propose(content: Partial<Proposal>): void {
    const { passMs, otherMs } = this.spent;
    const empty = { assumed: [], tokens: [], parents: [], rest: 0, cue: 0, drafter: '' };
    this.send({ proposal: { ...empty, base: this.sequence.tokens.length, passMs, otherMs, ...content } });
  }

  private situation(): Situation {
    return { ...this.spec, sequence: this.sequence, costs: this.costs!, batch: this.context.sharing() };
  }
}
