// EAGLE-2's tree (Li et al., 2024): expand the best few nodes of the newest layer to a fixed depth, then
// keep the best nodes of all layers. The paper's beam of 10 is too wide for a CPU.
import { byScore, pastForced } from '../candidate-tree.js';
import type { TreePolicy } from './tree-policy.js';

export function eagle2(beam = 3, depth = 6): TreePolicy {
  return function* (tree, { size }) {
    let layer = tree.frontier(size - 1);
    for (let level = 0; level < Math.min(depth, size) && layer.length > 0; level++) {
      yield layer;
      layer = layer
        .flatMap((node) => node.children ?? [])
        .map(pastForced)
        .filter((node) => tree.canExpand(node))
        .sort(byScore)
        .slice(0, beam);
    }
    return tree.ranked.slice(0, size);
  };
}
