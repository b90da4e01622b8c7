// ARC-Decode's pruning (§3.2): at each depth keep the best nodes that hold 95% of its mass. The paper's entropy factor
// is the same for a whole depth and so cancels there; here it acts on leaves, which must also reach a fixed floor.
import type { PathMap } from '../path-map.js';
import { childOf, pathsOf, prune, ROOT, type TokenTree } from '../token-tree.js';
import type { NodeNotes } from './rule.js';

/** The paper's ε: the share of each depth's mass that may be pruned. */
const SPARED_MASS = 0.05;
/** The paper's λ. */
const ENTROPY_WEIGHT = 1;
const LEAF_FLOOR = 0.02;

/**
 * `entropy` is that of the target's last distribution, scaled from 0 to 1. A tree with a node that has no score is left
 * whole.
 */
export function pruneByMass(tree: TokenTree, notes: PathMap<NodeNotes>, entropy: number): TokenTree {
  const nodes = pathsOf(tree)
    .slice(1)
    .map((path, index) => ({
      index,
      depth: path.length,
      mass: (notes.get(path)?.score ?? Number.NaN) * Math.exp(-ENTROPY_WEIGHT * path.length * entropy),
    }));
  if (nodes.some(({ mass }) => Number.isNaN(mass))) return tree;
  const ranked = nodes.toSorted((a, b) => b.mass - a.mass);

  const kept = new Set([ROOT]);
  for (const depth of new Set(nodes.map((node) => node.depth))) {
    const level = ranked.filter((node) => node.depth === depth);
    let missing = (1 - SPARED_MASS) * level.reduce((sum, { mass }) => sum + mass, 0);
    for (const { index, mass } of level) {
      if (missing > 0 && (mass >= LEAF_FLOOR || tree.parents.includes(index))) kept.add(index);
      missing -= mass;
    }
  }
  // A node that stays keeps its best child, so that no path is cut short.
  for (const parent of [ROOT, ...nodes.keys()]) {
    const children = ranked.filter(({ index }) => tree.parents[index] === parent);
    if (!kept.has(parent)) for (const { index } of children) kept.delete(index);
    else if (children[0]) kept.add(children[0].index);
  }

  // For each node of the pruned tree, this holds its index in the whole one.
  const origins: number[] = [];
  return prune(tree, (token, parent) => {
    const index = childOf(tree, origins[parent] ?? ROOT, token)!;
    return kept.has(index) && origins.push(index) > 0;
  });
}
