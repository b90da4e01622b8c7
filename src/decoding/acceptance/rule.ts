// The default acceptance rule: take the target's own token at a node, and descend while the tree holds it.
// Sampling is a function of the seed and the position, so this is plain decoding at every temperature.
import { childOf, ROOT, type TokenTree } from './token-tree.js';

export interface Acceptance {
  /** The tokens to commit: at least one. */
  readonly tokens: number[];
  /** For each, the node whose logits chose it. */
  readonly sources: number[];
  /** How many of the tokens were in the tree. */
  readonly accepted: number;
}

/** The target's view of one verified tree. */
export interface Verifier {
  /** Its token after `node`, which `path` leads to. */
  pick(node: number, path: readonly number[]): number;
  /** Whether the sequence ends with this path. */
  ends(path: readonly number[]): boolean;
}

export function acceptExactly(tree: TokenTree, verifier: Verifier): Acceptance {
  const tokens: number[] = [];
  const sources: number[] = [];
  for (let node = ROOT; ; ) {
    const token = verifier.pick(node, tokens);
    tokens.push(token);
    sources.push(node);
    const child = childOf(tree, node, token);
    if (child === undefined) return { tokens, sources, accepted: tokens.length - 1 };
    if (verifier.ends(tokens)) return { tokens, sources, accepted: tokens.length };
    node = child;
  }
}
