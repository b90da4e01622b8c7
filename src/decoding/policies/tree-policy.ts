import type { CandidateNode, CandidateTree } from '../candidate-tree.js';
import type { VerifyCosts } from '../tree-sizing.js';

/** The costs and the odds from which a policy decides whether more nodes are worth their time. */
export interface RoundPrices {
  readonly verifyMs: VerifyCosts;
  /** The milliseconds of one more pass of the drafter. */
  readonly passMs: number;
  /** The milliseconds of a block drafter's one real pass. Its `passMs` is 0. */
  readonly blockMs?: number;
  /** The long-run rate in tokens a millisecond, which is the price of time. */
  readonly rate: number;
  /** How often the drafter's first guess is right. */
  readonly chance: number;
}

export interface TreeBudget {
  /** The most nodes to return. */
  readonly size: number;
  /** For a k-ary tree: the children of each node, by depth. */
  readonly widths?: readonly number[] | undefined;
  /** Set if the tree is to be sized by cost, and absent if the user fixed its size. */
  readonly prices?: RoundPrices;
}

/**
 * Grows a tree. Each yield asks for one pass of the drafter, and resumes once those nodes have their
 * children; it must name at least one node. The result is the nodes to propose, best first.
 */
export type TreePolicy = (tree: CandidateTree, budget: TreeBudget) => Generator<CandidateNode[], CandidateNode[], void>;
