// One tree for each verdict, as in Mixture of Attentions (§4.2). Unlike the paper's it is sized for the measured link:
// the longer a round trip, the more nodes are worth taking along.
import type { CandidateTree, Guess } from '../../decoding/candidate-tree.js';
import type { TreePolicy } from '../../decoding/policies/tree-policy.js';
import { chainScores, fastestSize } from '../../decoding/tree-sizing.js';
import { type Draft, grow, type PassRequest, trimmed } from '../round.js';
import type { EdgePlan, EdgePlanContext } from './plan.js';

/** What a round takes when the target waits for its tree, and the tokens a millisecond of the best chain. */
export function waitingRound({ verifyMs, trips, chance, passMs }: EdgePlanContext): {
  roundMs: number[];
  rate: number;
} {
  const { typicalMs } = trips;
  const roundMs = verifyMs.map((ms) => ms + typicalMs);
  return { roundMs, rate: fastestSize(chainScores(1, chance, roundMs.length - 1), roundMs, passMs).worth };
}

export class OneTree implements EdgePlan {
  tree: CandidateTree | undefined;
  promised: number | undefined;
  private readonly round: Generator<PassRequest, Draft, readonly (readonly Guess[])[]>;
  private next: IteratorResult<PassRequest, Draft>;

  /** `size` is undefined to size the tree from the costs. */
  constructor(
    private readonly context: EdgePlanContext,
    policy: TreePolicy,
    size: number | undefined,
  ) {
    this.round = this.draft(policy, size);
    this.next = this.round.next();
  }

  async advance(expand: (ask: PassRequest) => Promise<readonly (readonly Guess[])[]>): Promise<boolean> {
    if (this.tree) return false;
    if (!this.next.done) this.next = this.round.next(await expand(this.next.value));
    if (!this.next.done) return true;
    this.context.send(this.next.value.nodes, false);
    this.tree = this.next.value.tree;
    return false;
  }

  private *draft(
    policy: TreePolicy,
    size: number | undefined,
  ): Generator<PassRequest, Draft, readonly (readonly Guess[])[]> {
    const { sequence, drafter, passMs, chance } = this.context;
    if (size !== undefined) return yield* grow({ sequence, policy, drafter, budget: { size } });
    const { roundMs, rate } = waitingRound(this.context);
    const budget = { size: roundMs.length - 1, prices: { verifyMs: roundMs, rate, passMs, chance } };
    const draft = trimmed(yield* grow({ sequence, policy, drafter, budget }), budget);
    this.promised = rate * (roundMs[draft.nodes.length]! + draft.passes * passMs);
    return draft;
  }
}
