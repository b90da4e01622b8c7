// The multi-candidate paper's trees: 4x2x1 gives the root four children, each of those two, and
// each of those one.
import { byScore, type CandidateNode } from '../candidate-tree.js';
import type { TreePolicy } from './tree-policy.js';

/** Returns how many nodes a full tree with these widths has. */
export function nodesOf(widths: readonly number[]): number {
  return widths.reduceRight((below, width) => width * (1 + below), 0);
}

export function kAry(widths: readonly number[]): TreePolicy {
  return function* (tree) {
    const nodes: CandidateNode[] = [];
    for (let layer = tree.frontier(0), depth = 0; depth < widths.length && layer.length > 0; depth++) {
      yield layer;
      const children = layer.flatMap((node) => node.children?.slice(0, widths[depth]) ?? []);
      nodes.push(...children);
      layer = children.filter((node) => tree.canExpand(node));
    }
    return nodes.sort(byScore);
  };
}
