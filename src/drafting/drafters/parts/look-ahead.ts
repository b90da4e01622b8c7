// Drafting for a drafter. A cheaper helper guesses what a model drafter will be asked next, and those paths are run in
// the model's present pass. Each that is right saves it a later pass. They are grown and sized as the target's trees
// are, but from the drafter's own costs.

import { CandidateTree, scoresOf } from '../../../decoding/candidate-tree.js';
import type { Path } from '../../../decoding/path-map.js';
import { adaptive } from '../../../decoding/policies/adaptive.js';
import { withRetrievedPaths } from '../../../decoding/retrieval/retrieved-paths.js';
import { mostProfitableSize, type VerifyCosts } from '../../../decoding/tree-sizing.js';
import type { DraftSequence } from '../../draft-sequence.js';
import type { Drafter } from '../../drafter.js';

export const MAX_LOOKAHEAD = 7;
const WIDTH = 3;
/** How often a round goes on long enough to use a row that was guessed rightly. */
const CHANCE_OF_USE = 0.8;

export interface OwnCosts {
  /** The milliseconds of the drafter's pass with 0, 1, 2, … further rows. */
  readonly passMs: VerifyCosts;
  /** The mean milliseconds of an expansion, which is what a right guess saves. */
  readonly answerMs: number;
}

/** Returns the paths below `from` that are worth a row each, parents first. */
export async function lookAhead(helper: Drafter, sequence: DraftSequence, from: Path, own: OwnCosts): Promise<Path[]> {
  const tree = new CandidateTree(sequence.maxLength - sequence.tokens.length - from.length - 2);
  const verifyMs = own.passMs;
  const rate = 1 / (CHANCE_OF_USE * own.answerMs);
  const passMs = helper.cost?.(sequence, 1).passMs ?? 0;
  const chance = helper.follows?.firstGuess ?? 1;
  if (rate * (verifyMs[1]! - verifyMs[0]! + passMs) >= 1) return [];
  for (const nodes of adaptive(tree, { size: MAX_LOOKAHEAD, prices: { verifyMs, rate, passMs, chance } })) {
    const paths = nodes.map(({ path }) => [...from, ...path]);
    const [guesses] = await helper.expand([{ sequence, paths, width: WIDTH }]);
    for (const [index, node] of nodes.entries()) tree.expand(node, guesses?.[index] ?? []);
  }
  const retrieve = (path: Path) => helper.retrieve?.(sequence, [...from, ...path]);
  const nodes = withRetrievedPaths(tree, tree.ranked, MAX_LOOKAHEAD, retrieve);
  const { size } = mostProfitableSize(scoresOf(nodes), verifyMs, rate);
  return nodes.slice(0, size).map(({ path }) => [...from, ...path]);
}
