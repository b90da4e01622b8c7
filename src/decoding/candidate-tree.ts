import type { Draws } from './acceptance/draws.js';
import { ROOT, type TokenTree } from './token-tree.js';

/** A token that may come next, and the chance that the target accepts it if it gets that far. */
export interface Guess {
  readonly token: number;
  readonly chance: number;
  /** Set if the guess was sampled. It lists the guess and its siblings, and the distribution that they came from. */
  readonly draws?: Draws;
}

export interface CandidateNode {
  readonly parent: CandidateNode | undefined;
  /** The tokens from the root to here. */
  readonly path: readonly number[];
  /** The chance that the whole path is accepted: the product of its guesses' chances. */
  readonly score: number;
  /** The node's children, best first. It is undefined until the drafter has been asked about the node. */
  children?: CandidateNode[];
  /** Set if the node's children were sampled. */
  draws?: Draws | undefined;
  /** Set if a grammar forces the node's text, so that it is no guess of the drafter's. */
  isForced?: boolean;
}

/** Everything that a drafter has guessed in one round. A tree policy grows it and picks from it. */
export class CandidateTree {
  readonly root: CandidateNode = { parent: undefined, path: [], score: 1 };
  /** Every node but the root, best first. The sort is stable, so a parent precedes a child of equal score. */
  readonly ranked: CandidateNode[] = [];
  /** The nodes that the drafter has been asked about, in the order of asking. */
  readonly expanded: CandidateNode[] = [];

  /** No path gets longer than `maxDepth`. */
  constructor(readonly maxDepth: number) {}

  canExpand(node: CandidateNode): boolean {
    return node.children === undefined && node.path.length < this.maxDepth;
  }

  /** Returns the nodes that can still be expanded, among the root and the best `count` others. The best comes first. */
  frontier(count: number): CandidateNode[] {
    return [this.root, ...this.ranked.slice(0, count)].filter((node) => this.canExpand(node));
  }

  /** Returns the scores of the best `count` nodes. */
  scores(count: number): number[] {
    return scoresOf(this.ranked.slice(0, count));
  }

  expand(parent: CandidateNode, guesses: readonly Guess[]): void {
    this.expanded.push(parent);
    parent.draws = guesses[0]?.draws;
    parent.children = guesses
      .map(({ token, chance }) => ({
        parent,
        path: [...parent.path, token],
        score: parent.score * Math.min(1, chance),
      }))
      .sort(byScore);
    this.ranked.push(...parent.children);
    this.ranked.sort(byScore);
  }

  /**
   * Returns the child with this token, and adds it if need be. A new child can have only the chance that its siblings
   * leave.
   */
  graft(parent: CandidateNode, { token, chance }: Guess): CandidateNode {
    const siblings = parent.children ?? [];
    const known = siblings.find(({ path }) => path.at(-1) === token);
    if (known) return known;
    const score = Math.max(0, parent.score - totalScore(siblings)) * Math.min(1, chance);
    const child = { parent, path: [...parent.path, token], score };
    parent.children = [...siblings, child].sort(byScore);
    this.ranked.push(child);
    this.ranked.sort(byScore);
    return child;
  }
}

/** Returns the end of the forced chain that hangs from a node, which is the node itself if it has none. */
export function pastForced(node: CandidateNode): CandidateNode {
  return node.children?.[0]?.isForced ? pastForced(node.children[0]) : node;
}

export function byScore(a: CandidateNode, b: CandidateNode): number {
  return b.score - a.score;
}

export function scoresOf(nodes: readonly CandidateNode[]): number[] {
  return nodes.map((node) => node.score);
}

export function totalScore(nodes: readonly CandidateNode[]): number {
  return nodes.reduce((sum, node) => sum + node.score, 0);
}

/** Turns nodes into the form that is sent to the target. Each node's parent must be the root or an earlier node. */
export function toTokenTree(nodes: readonly CandidateNode[]): TokenTree {
  return {
    tokens: nodes.map((node) => node.path.at(-1)!),
    parents: nodes.map((node) => (node.path.length === 1 ? ROOT : nodes.indexOf(node.parent!))),
  };
}
