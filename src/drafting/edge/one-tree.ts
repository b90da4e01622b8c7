// An edge client's plan of one tree for each verdict, as in Mixture of Attentions (§4.2). Unlike the paper's, the tree
// is sized for the measured link: the longer a round trip takes, the more nodes are worth sending.
import type { CandidateTree } from '../../decoding/candidate-tree.js';
import type { TreePolicy } from '../../decoding/policies/tree-policy.js';
import { chainScores, fastestSize } from '../../decoding/tree-sizing.js';
import { type Draft, type DraftRound, grow, type PassRequest, trimmed } from '../round.js';
import type { EdgePlan, EdgePlanContext, RunPass } from './plan.js';

/**
 * Forecasts a round in which the target waits for the tree. It returns the milliseconds for 0, 1, 2, … nodes with the
 * round trip included, and the best chain's rate in tokens a millisecond.
 */
export function forecastWaiting({ verifyMs, trips, chance, passMs }: Omit<EdgePlanContext, 'send'>): {
  roundMs: number[];
  rate: number;
} {
  const { typicalMs } = trips;
  const roundMs = verifyMs.map((ms) => ms + typicalMs);
  return { roundMs, rate: fastestSize(chainScores(1, chance, roundMs.length - 1), roundMs, passMs).worth };
}

export class OneTree implements EdgePlan {
  tree: CandidateTree | undefined;
  forecastTokens: number | undefined;
  private readonly round: DraftRound<Draft>;
  private next: IteratorResult<PassRequest, Draft>;

  /** If `size` is undefined, the tree is sized from the costs. */
  constructor(
    private readonly context: EdgePlanContext,
    policy: TreePolicy,
    size: number | undefined,
  ) {
    this.round = this.draft(policy, size);
    this.next = this.round.next();
  }

  async advance(runPass: RunPass): Promise<boolean> {
    if (this.tree) return false;
    if (!this.next.done) this.next = this.round.next(await runPass(this.next.value));
    if (!this.next.done) return true;
    this.context.send(this.next.value.nodes, false);
    this.tree = this.next.value.tree;
    return false;
  }

  private *draft(policy: TreePolicy, size: number | undefined): DraftRound<Draft> {
    const { sequence, drafter, passMs, chance } = this.context;
    if (size !== undefined) return yield* grow({ sequence, policy, drafter, budget: { size } });
    const { roundMs, rate } = forecastWaiting(this.context);
    const budget = { size: roundMs.length - 1, prices: { verifyMs: roundMs, rate, passMs, chance } };
    const draft = trimmed(yield* grow({ sequence, policy, drafter, budget }), budget);
    this.forecastTokens = rate * (roundMs[draft.nodes.length]! + draft.passes * passMs);
    return draft;
  }
}
