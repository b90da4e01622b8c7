/** The parent of a tree's first level: the last committed token. */
export const ROOT = -1;

/** The most nodes that one proposal may hold. */
export const MAX_TREE_NODES = 64;

/** The most tokens in all of a proposal's probes. */
export const MAX_PROBE_TOKENS = MAX_TREE_NODES;

/** How many of its likeliest tokens the target sends back for each probe. */
export const PROBE_ANSWERS = 16;

/** Guessed continuations, best first. A parent precedes its children, so every prefix is a tree. */
export interface TokenTree {
  readonly tokens: readonly number[];
  /** For each node, the index of its parent, or `ROOT`. */
  readonly parents: readonly number[];
}

export const EMPTY_TREE: TokenTree = { tokens: [], parents: [] };

/** Says what is wrong with a tree that another process sent, if anything is. */
export function treeFault({ tokens, parents }: TokenTree, vocabSize: number): string | undefined {
  if (tokens.length !== parents.length) return `it has ${tokens.length} tokens but ${parents.length} parents`;
  if (tokens.length > MAX_TREE_NODES) return `it has ${tokens.length} nodes; the limit is ${MAX_TREE_NODES}`;
  const orphan = parents.findIndex((parent, node) => parent < ROOT || parent >= node);
  if (orphan >= 0) return `node ${orphan} has parent ${parents[orphan]}, which is not an earlier node`;
  const unknown = tokens.find((token) => token >= vocabSize);
  return unknown === undefined ? undefined : `token ${unknown} is outside the vocabulary of ${vocabSize}`;
}

/** Returns the index of the parent's child that has this token, if there is one. */
export function childOf(tree: TokenTree, parent: number, token: number): number | undefined {
  const node = tree.tokens.findIndex((candidate, at) => candidate === token && tree.parents[at] === parent);
  return node < 0 ? undefined : node;
}

/** Returns the tokens of a node's children. */
export function childrenOf(tree: TokenTree, parent: number): number[] {
  return tree.tokens.filter((_, node) => tree.parents[node] === parent);
}

/** Returns the root's path, which is empty, and then each node's. */
export function pathsOf({ tokens, parents }: TokenTree): number[][] {
  const paths: number[][] = [[]];
  for (const [node, token] of tokens.entries()) paths.push([...paths[parents[node]! + 1]!, token]);
  return paths;
}

/** Returns the root's path, and then that of each node that is reached by always taking the best child. */
export function firstChainOf({ tokens, parents }: TokenTree): number[][] {
  const paths: number[][] = [[]];
  for (let node = parents.indexOf(ROOT); node >= 0; node = parents.indexOf(node))
    paths.push([...paths.at(-1)!, tokens[node]!]);
  return paths;
}

/** Hangs a tree from the end of a chain. */
export function graft(chain: readonly number[], tree: TokenTree): TokenTree {
  return {
    tokens: [...chain, ...tree.tokens],
    parents: [...chain.map((_, node) => node - 1), ...tree.parents.map((parent) => parent + chain.length)],
  };
}

/** Joins trees in order, giving each path one node. */
export function merge(trees: readonly TokenTree[]): TokenTree {
  const merged = { tokens: [] as number[], parents: [] as number[] };
  for (const tree of trees) {
    const newIndexes: number[] = [];
    tree.tokens.forEach((token, node) => {
      const parent = newIndexes[tree.parents[node]!] ?? ROOT;
      newIndexes.push(childOf(merged, parent, token) ?? merged.tokens.length);
      if (newIndexes[node] !== merged.tokens.length) return;
      merged.tokens.push(token);
      merged.parents.push(parent);
    });
  }
  return merged;
}

/**
 * Returns the tree of the nodes under `root` that `admit` accepts, in order. It is asked only about nodes whose parent
 * was kept, and is given that parent's index in the new tree, the node's depth, from 1, and its index in the old tree.
 */
export function prune(
  tree: TokenTree,
  admit: (token: number, parent: number, depth: number, node: number) => boolean,
  root = ROOT,
): TokenTree {
  const kept = { tokens: [] as number[], parents: [] as number[] };
  const newIndexes = new Map([[root, { node: ROOT, depth: 0 }]]);
  tree.tokens.forEach((token, node) => {
    const parent = newIndexes.get(tree.parents[node]!);
    if (!parent || !admit(token, parent.node, parent.depth + 1, node)) return;
    newIndexes.set(node, { node: kept.tokens.length, depth: parent.depth + 1 });
    kept.tokens.push(token);
    kept.parents.push(parent.node);
  });
  return kept;
}

/** What is left of a tree once `committed` has followed its root. Siblings must be distinct. */
export function reroot(tree: TokenTree, committed: readonly number[]): TokenTree {
  let root: number | undefined = ROOT;
  for (const token of committed) {
    root = childOf(tree, root, token);
    if (root === undefined) return EMPTY_TREE;
  }
  return prune(tree, () => true, root);
}
