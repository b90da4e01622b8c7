// READER (§4.2): one retrieved path from the root widens a drafter's tree, and one below its best branch deepens
// it. The paper's trees have a fixed shape. Here duplicates are merged, and retrieved nodes compete by their scores.
import type { CandidateNode, CandidateTree, Guess } from '../candidate-tree.js';

/** No tree has room for a node less likely than this. */
const MIN_SCORE = 0.02;

/** Adds the two retrieved paths to the tree. It returns the best `size` among their nodes and `nodes`, best first. */
export function withRetrievedPaths(
  tree: CandidateTree,
  nodes: readonly CandidateNode[],
  size: number,
  retrieve: (path: readonly number[]) => Guess | undefined,
): CandidateNode[] {
  const chosen = new Set(nodes);
  let tip = tree.root;
  while (tip.children?.[0] && chosen.has(tip.children[0])) tip = tip.children[0];
  for (let node of new Set([tree.root, tip])) {
    while (node.path.length < Math.min(size, tree.maxDepth) && node.score >= MIN_SCORE) {
      const guess = retrieve(node.path);
      if (!guess) break;
      node = tree.graft(node, guess);
      chosen.add(node);
    }
  }
  return tree.ranked.filter((node) => chosen.has(node)).slice(0, size);
}
