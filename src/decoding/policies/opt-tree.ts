// OPT-Tree (Wang et al., Algorithm 1): draft layer by layer until a layer adds no more than `delta` to
// the expected length of the best tree. Nodes already outside that tree are not expanded: their
// children could not enter it.
import { totalScore } from '../candidate-tree.js';
import type { TreePolicy } from './tree-policy.js';

export function optTree(delta = 0.2): TreePolicy {
  return function* (tree, { size }) {
    for (let expected = 0, gain = Infinity; gain > delta; ) {
      const layer = tree.frontier(size - 1);
      if (layer.length === 0) break;
      yield layer;
      gain = totalScore(tree.ranked.slice(0, size)) - expected;
      expected += gain;
    }
    return tree.ranked.slice(0, size);
  };
}
