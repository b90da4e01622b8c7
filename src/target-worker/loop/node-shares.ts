// Shares a pass's spare rows among the sequences of a batch. Each drafter sizes its tree as if all the others were like
// it, and offers a few nodes more. Only the target sees them all, so it verifies the likeliest nodes, whoever's they are.
import { fastestSize } from '../../decoding/tree-sizing.js';

/**
 * Returns how many of each offer's nodes to verify, for the most tokens a millisecond over the whole batch. An offer is
 * its nodes' scores, best first. The round commits `sureTokens` whatever is chosen, and takes `roundMs(nodes)`.
 */
export function shareNodes(
  offers: readonly (readonly number[])[],
  sureTokens: number,
  roundMs: (nodes: number) => number,
): number[] {
  const nodes = offers.flatMap((scores, offer) => scores.map((score) => ({ offer, score })));
  nodes.sort((a, b) => b.score - a.score);
  const costs = Array.from({ length: nodes.length + 1 }, (_, count) => roundMs(count));
  const { size } = fastestSize(
    nodes.map(({ score }) => score / sureTokens),
    costs,
  );
  const shares = offers.map(() => 0);
  for (const { offer } of nodes.slice(0, size)) shares[offer]!++;
  return shares;
}
