import type { CandidateNode, CandidateTree } from '../candidate-tree.js';
import type { VerifyCosts } from '../tree-sizing.js';

/** What time is worth in this round. */
export interface RoundPrices {
  readonly verifyMs: VerifyCosts;
  /** One more pass of the drafter. */
  readonly passMs: number;
  /** For a block drafter, whose passes are then free: its one pass. */
  readonly blockMs?: number;
  /** The long-run tokens a millisecond: the price of time. */
  readonly rate: number;
  /** How often the drafter's first guess is right. */
  readonly chance: number;
}

export interface TreeBudget {
  /** The most nodes to return. */
  readonly size: number;
  /** For a k-ary tree: the children of each node, by depth. */
  readonly widths?: readonly number[] | undefined;
  /** Absent when the user fixed the size. */
  readonly prices?: RoundPrices;
}

/**
 * Grows a tree. Each yield asks for one pass of the drafter, and resumes once those nodes have their
 * children; it must name at least one node. The result is the nodes to propose, best first.
 */
export type TreePolicy = (tree: CandidateTree, budget: TreeBudget) => Generator<CandidateNode[], CandidateNode[], void>;
