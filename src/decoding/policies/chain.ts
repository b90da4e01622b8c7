// Classic speculative decoding: the drafter's first guess, again and again.
import type { CandidateNode } from '../candidate-tree.js';
import type { TreePolicy } from './tree-policy.js';

export const chain: TreePolicy = function* (tree, { size }) {
  const nodes: CandidateNode[] = [];
  for (let last = tree.root; nodes.length < size; ) {
    // A node that forced text follows has its child already.
    if (tree.canExpand(last)) yield [last];
    const next = last.children?.[0];
    if (!next) break;
    nodes.push(next);
    last = next;
  }
  return nodes;
};
