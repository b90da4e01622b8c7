// The drafting of one tree, as a generator that asks for passes.

import { type CandidateNode, CandidateTree, type Guess, scoresOf } from '../decoding/candidate-tree.js';
import type { Path, PathMap } from '../decoding/path-map.js';
import type { TreeBudget, TreePolicy } from '../decoding/policies/tree-policy.js';
import { withRetrievedPaths } from '../decoding/retrieval/retrieved-paths.js';
import { mostProfitableSize } from '../decoding/tree-sizing.js';
import type { DraftSequence } from './draft-sequence.js';
import type { Drafter } from './drafter.js';

const SIZED_WIDTH = 4;
const MAX_WIDTH = 16;

export interface Draft {
  readonly drafter: Drafter;
  readonly tree: CandidateTree;
  /** What to propose, best first. */
  readonly nodes: readonly CandidateNode[];
  readonly passes: number;
  /** The tokens that the round would commit at the rate that was forecast for a chain. */
  readonly promised?: number;
}

/** One pass that a round needs. It resumes with the guesses after each of these nodes. */
export interface PassRequest {
  readonly drafter: Drafter;
  /** Their paths start at the last committed token. */
  readonly nodes: readonly { readonly path: Path; readonly score: number }[];
  readonly width: number;
  /** What would be worth proposing if there were no time for more. A tree of a fixed size has none. */
  soFar?(): Draft | undefined;
}

export type DraftRound = Generator<PassRequest, Draft | undefined, readonly (readonly Guess[])[]>;

/** How a tree is to be grown. */
export interface GrowthSettings {
  readonly sequence: DraftSequence;
  readonly policy: TreePolicy;
  readonly drafter: Drafter;
  readonly budget: TreeBudget;
}

/** How many guesses to ask for: at one depth, or enough for any. */
export function widthOf({ prices, size, widths }: TreeBudget, depth = -1): number {
  if (widths) return widths[depth] ?? Math.max(...widths);
  return prices ? SIZED_WIDTH : Math.min(size, MAX_WIDTH);
}

/** Cuts a sized draft to the nodes that pay for their verifying. */
export function trimmed(draft: Draft, { prices }: TreeBudget): Draft {
  if (!prices) return draft;
  const { size } = mostProfitableSize(scoresOf(draft.nodes), prices.verifyMs, prices.rate);
  return { ...draft, nodes: draft.nodes.slice(0, size) };
}

/** The tree hangs from the end of `assumed`. */
export function* grow(
  { sequence, policy, drafter, budget }: GrowthSettings,
  assumed: Path = [],
): Generator<PassRequest, Draft, readonly (readonly Guess[])[]> {
  // The target adds a token of its own after the deepest node.
  const tree = new CandidateTree(sequence.maxLength - sequence.tokens.length - assumed.length - 1);
  const size = budget.prices ? budget.prices.verifyMs.length - 1 : budget.size;
  const growth = policy(tree, budget);
  for (let next = growth.next(), passes = 0; ; next = growth.next(), passes++) {
    if (next.done) {
      const retrieve = (path: Path) => drafter.retrieve?.(sequence, [...assumed, ...path]);
      // A retrieved token is no draw, and would spoil a k-ary tree's shape.
      const retrieves = drafter.retrieve && !sequence.draw && !budget.widths;
      const nodes = retrieves ? withRetrievedPaths(tree, next.value, size, retrieve) : next.value;
      return { drafter, tree, nodes, passes };
    }
    const nodes = next.value.map(({ path, score }) => ({ path: [...assumed, ...path], score }));
    const soFar = () => budget.prices && { drafter, tree, nodes: tree.ranked.slice(0, size), passes };
    const guesses = yield { drafter, nodes, width: widthOf(budget, next.value[0]!.path.length), soFar };
    for (const [at, node] of next.value.entries()) tree.expand(node, guesses[at] ?? []);
  }
}

/** What one drafter has answered. */
export interface DrafterAnswers {
  readonly drafter: Drafter;
  readonly guesses: PathMap<readonly Guess[]>;
}

/** Runs a round on what is known, as far as that goes, and asks only for the rest. The caller enters what it is told. */
export function* recalling(round: DraftRound, { drafter, guesses }: DrafterAnswers): DraftRound {
  let next = round.next();
  while (!next.done) {
    const ask = next.value;
    if (ask.drafter !== drafter) {
      next = round.next(yield ask);
      continue;
    }
    const nodes = ask.nodes.filter(({ path }) => !guesses.has(path));
    if (nodes.length > 0) yield { ...ask, nodes };
    else next = round.next(ask.nodes.map(({ path }) => guesses.get(path)!));
  }
  return next.value;
}
