// The default: best-first growth that goes on while more passes are expected to earn more tokens than
// their time is worth. It extends BASTION's sizing to a drafter that pays for each level. It looks
// several passes ahead, since a step in the cost of verifying can make one more node a loss and three a gain.
import type { CandidateTree } from '../candidate-tree.js';
import { chainScores, mostProfitableSize } from '../tree-sizing.js';
import { optTree } from './opt-tree.js';
import type { RoundPrices, TreePolicy } from './tree-policy.js';

/**
 * A node joins the best one's pass if it has at least this share of that one's score, since a further row costs little.
 */
const RIDE_ALONG_SHARE = 0.3;
const MAX_ROWS = 3;

/** Whether a chain of some length, below a node whose score is `from`, would gain more than its passes cost. */
function growingPays(tree: CandidateTree, from: number, prices: RoundPrices): boolean {
  const { verifyMs, passMs, rate, chance } = prices;
  const scores = tree.scores(verifyMs.length - 1);
  const inHand = mostProfitableSize(scores, verifyMs, rate).worth;
  return chainScores(from, chance, verifyMs.length - 1).some((score, earlierPasses) => {
    const at = scores.findIndex((other) => other < score);
    scores.splice(at < 0 ? scores.length : at, 0, score);
    return mostProfitableSize(scores, verifyMs, rate).worth - rate * passMs * (earlierPasses + 1) > inHand;
  });
}

export const adaptive: TreePolicy = function* (tree, budget) {
  const { prices } = budget;
  if (!prices) return yield* optTree(0.05)(tree, budget);
  const limit = prices.verifyMs.length - 1;
  for (;;) {
    const frontier = tree.frontier(limit - 1);
    const best = frontier[0];
    // The decision to draft at all was made before the round began.
    if (!best || (best !== tree.root && !growingPays(tree, best.score, prices))) return tree.ranked.slice(0, limit);
    yield frontier.filter((node) => node.score >= RIDE_ALONG_SHARE * best.score).slice(0, MAX_ROWS);
  }
};
