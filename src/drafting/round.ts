// The drafting of one tree. A round is a generator that yields each pass that it needs and never runs one itself, so
// the loop can batch the passes of many sequences, and can drop a round when a verdict overtakes it.

import { type CandidateNode, CandidateTree, type Guess, scoresOf } from '../decoding/candidate-tree.js';
import type { Path, PathMap } from '../decoding/path-map.js';
import type { TreeBudget, TreePolicy } from '../decoding/policies/tree-policy.js';
import { withRetrievedPaths } from '../decoding/retrieval/retrieved-paths.js';
import { mostProfitableSize } from '../decoding/tree-sizing.js';
import { ConstrainedGrowth } from './constrained.js';
import type { DraftSequence } from './draft-sequence.js';
import type { Drafter } from './drafter.js';

/** How many guesses are asked for at each node of a tree that is sized by cost, and the most for one of a fixed size. */
const SIZED_WIDTH = 4;
const MAX_WIDTH = 16;

/** The outcome of a round's drafting. */
export interface Draft {
  readonly drafter: Drafter;
  /** Everything that the drafter guessed, including what is not worth proposing. */
  readonly tree: CandidateTree;
  /** The nodes to propose, best first. */
  readonly nodes: readonly CandidateNode[];
  /** How many times the drafter was asked for guesses. */
  readonly passes: number;
  /** The tokens that the round would commit at the rate that was forecast for a chain, if a rate was forecast. */
  readonly forecastTokens?: number;
}

/** One pass of a drafter that a round needs. The round resumes with the guesses after each of the nodes. */
export interface PassRequest {
  readonly drafter: Drafter;
  /** The nodes to expand. Their paths start at the last committed token. */
  readonly nodes: readonly { readonly path: Path; readonly score: number }[];
  /** The most guesses that are of use for each node. */
  readonly width: number;
  /** Returns the draft to propose if there were no time for more passes. A tree of a fixed size has none. */
  draftSoFar?(): Draft | undefined;
}

/** The result of a pass: a list of guesses for each node of its `PassRequest`. */
export type PassGuesses = readonly (readonly Guess[])[];

/** A round under way. It yields each pass that it needs, and returns its draft, or undefined if it has none. */
export type DraftRound<Result = Draft | undefined> = Generator<PassRequest, Result, PassGuesses>;

/** How a tree is to be grown. */
export interface GrowthSettings {
  readonly sequence: DraftSequence;
  readonly policy: TreePolicy;
  readonly drafter: Drafter;
  readonly budget: TreeBudget;
  /** Set for a tree that is only a trial, and so is not worth the questions to the sequence's grammar. */
  readonly isTrial?: boolean;
}

/** Returns how many guesses to ask for at a node of this depth. With no depth, it returns enough for any. */
export function widthOf({ prices, size, widths }: TreeBudget, depth = -1): number {
  if (widths) return widths[depth] ?? Math.max(...widths);
  return prices ? SIZED_WIDTH : Math.min(size, MAX_WIDTH);
}

/** Cuts a draft to the nodes that are worth their time in the target's pass. One of a fixed size is left whole. */
export function trimmed(draft: Draft, { prices }: TreeBudget): Draft {
  if (!prices) return draft;
  const { size } = mostProfitableSize(scoresOf(draft.nodes), prices.verifyMs, prices.rate);
  return { ...draft, nodes: draft.nodes.slice(0, size) };
}

/**
 * Grows one tree: the policy chooses the nodes to expand, and the drafter's guesses become their children. The root is
 * the last of the `assumed` tokens, which are taken to follow the committed ones.
 */
export function* grow(
  { sequence, policy, drafter, budget, isTrial }: GrowthSettings,
  assumed: Path = [],
): DraftRound<Draft> {
  // The target adds a token of its own after the deepest node.
  const tree = new CandidateTree(sequence.maxLength - sequence.tokens.length - assumed.length - 1);
  const size = budget.prices ? budget.prices.verifyMs.length - 1 : budget.size;
  // A token that was not sampled, as rejection sampling needs, would bias the text, and it would spoil a k-ary tree's shape.
  const takesFreeTokens = !sequence.draw && !budget.widths;
  const constrained =
    sequence.constraint && !isTrial
      ? new ConstrainedGrowth(tree, sequence, assumed, takesFreeTokens ? size : 0)
      : undefined;
  constrained?.forceAtRoot();
  const growth = policy(tree, budget);
  let passes = 0;
  let next = growth.next();
  while (!next.done) {
    const parents = next.value;
    const passesSoFar = passes++;
    const guesses = yield {
      drafter,
      nodes: parents.map(({ path, score }) => ({ path: [...assumed, ...path], score })),
      width: widthOf(budget, parents[0]!.path.length),
      draftSoFar: () => budget.prices && { drafter, tree, nodes: tree.ranked.slice(0, size), passes: passesSoFar },
    };
    if (constrained) constrained.expand(parents, guesses);
    else for (const [at, parent] of parents.entries()) tree.expand(parent, guesses[at] ?? []);
    next = growth.next();
  }

  const retrieve = (path: Path) => {
    const guess = drafter.retrieve?.(sequence, [...assumed, ...path]);
    return constrained ? constrained.improveRetrieved(path, guess) : guess;
  };
  const retrieves = drafter.retrieve && takesFreeTokens;
  const nodes = retrieves ? withRetrievedPaths(tree, next.value, size, retrieve) : next.value;
  return { drafter, tree, nodes, passes };
}

/** The guesses that one drafter has already made for a sequence, by the path that they follow. */
export interface GuessCache {
  readonly drafter: Drafter;
  readonly guesses: PathMap<readonly Guess[]>;
}

/**
 * Runs a round on the cached guesses as far as they go, and yields only the nodes that the cache lacks. The caller must
 * put the guesses for those into the cache before it resumes the round. Requests for other drafters pass through.
 */
export function* withCachedGuesses(round: DraftRound, { drafter, guesses }: GuessCache): DraftRound {
  let next = round.next();
  while (!next.done) {
    const request = next.value;
    if (request.drafter !== drafter) {
      next = round.next(yield request);
      continue;
    }
    const missing = request.nodes.filter(({ path }) => !guesses.has(path));
    if (missing.length > 0) yield { ...request, nodes: missing };
    else next = round.next(request.nodes.map(({ path }) => guesses.get(path)!));
  }
  return next.value;
}
