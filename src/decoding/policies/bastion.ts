// BASTION (Algorithm 1): take the best node that may join the tree, again and again, and keep the size with the most
// expected tokens for the round's predicted time. It suits a drafter whose one pass answers for every node. Measured
// costs have steps, so it tries every size, 0 included, where the paper stops at the first decline.
import { fastestSize } from '../tree-sizing.js';
import type { TreePolicy } from './tree-policy.js';

export const bastion: TreePolicy = function* (tree, { size, prices }) {
  const limit = prices ? prices.verifyMs.length - 1 : size;
  for (let [best] = tree.frontier(limit - 1); best; [best] = tree.frontier(limit - 1)) yield [best];
  if (!prices) return tree.ranked.slice(0, limit);
  const draftMs = (prices.blockMs ?? 0) + tree.expanded.length * prices.passMs;
  const roundMs = prices.verifyMs.map((ms) => ms + draftMs);
  return tree.ranked.slice(0, fastestSize(tree.scores(limit), roundMs).size);
};
