// What all acceptance rules share. A rule chooses the target's token at a node, and `walk` goes down the tree for as
// long as the chosen token is one of the node's children.
import type { PathMap } from '../path-map.js';
import type { History } from '../penalties.js';
import type { Sampling } from '../sampler.js';
import { childOf, ROOT, type TokenTree } from '../token-tree.js';
import type { Draws } from './draws.js';

/** What a drafter says of the root or of a node, besides its token. */
export interface NodeNotes {
  /** The drafter's estimate of the chance that the whole path to the node is accepted. */
  readonly score?: number | undefined;
  /** How the drafter sampled the node's children. */
  readonly draws?: Draws | undefined;
}

/** The root or a node, once the target has run it. */
export interface VerifiedNode extends NodeNotes {
  readonly logits: Float32Array;
  readonly history: History;
  /** The tokens that the tree holds after it, best first. */
  readonly children: readonly number[];
}

export interface ChosenToken {
  readonly token: number;
  /** Whether it was accepted in place of the target's own token. */
  readonly relaxed?: boolean;
}

/** One sequence's rule. */
export interface AcceptanceRule {
  /** Returns the part of a tree that is worth verifying. */
  prune?(tree: TokenTree, notes: PathMap<NodeNotes>): TokenTree;
  choose(node: VerifiedNode): ChosenToken;
}

export interface RuleSettings {
  readonly sampling: Sampling;
  /** How strict a lossy rule is, from 0 to 1. Each has its own default. */
  readonly threshold?: number | undefined;
}

export interface AcceptedPath {
  /** The tokens to commit: at least one. */
  readonly tokens: number[];
  /** For each token, the node whose logits it was chosen from. */
  readonly sources: number[];
  /** How many of the tokens were in the tree. */
  readonly accepted: number;
  /** The indexes of the tokens that a lossy rule accepted in place of the target's own. */
  readonly relaxed: number[];
}

/** The target's view of one verified tree. */
export interface Verifier {
  /** Returns the target's token after `node`, which `path` leads to. */
  choose(node: number, path: readonly number[]): ChosenToken;
  /** Whether the sequence ends with this path. */
  ends(path: readonly number[]): boolean;
}

/** Follows the target's tokens down from the root, until one is not in the tree or ends the sequence. */
export function walk(tree: TokenTree, verifier: Verifier): AcceptedPath {
  const tokens: number[] = [];
  const sources: number[] = [];
  const relaxed: number[] = [];
  for (let node = ROOT; ; ) {
    const choice = verifier.choose(node, tokens);
    if (choice.relaxed) relaxed.push(tokens.length);
    tokens.push(choice.token);
    sources.push(node);
    const child = childOf(tree, node, choice.token);
    if (child === undefined) return { tokens, sources, relaxed, accepted: tokens.length - 1 };
    if (verifier.ends(tokens)) return { tokens, sources, relaxed, accepted: tokens.length };
    node = child;
  }
}

/**
 * Returns the children that a lossy rule may take in place of the target's `own` token. None of them changes whether
 * the text ends here.
 */
export function substitutes(own: number, { children }: VerifiedNode, { endTokens }: Sampling): number[] {
  return children.includes(own) || endTokens.includes(own)
    ? []
    : children.filter((token) => !endTokens.includes(token));
}
