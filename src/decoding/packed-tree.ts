// Mixture of Attentions' wire format (Zimmer et al., 2025, §4.2): three bytes for a token, and one more for a node's
// place. Here that byte counts back to the parent, across messages, so that a tree can be sent as it grows.
import type { CandidateNode } from './candidate-tree.js';
import { PathMap } from './path-map.js';
import { MAX_TREE_NODES } from './token-tree.js';

const TOKEN_BYTES = 3;
const NODE_BYTES = 4;
/** How many nodes back a parent can be, since one byte holds that distance. */
export const REACH = 255;
/** The longest that an edge client may ask the target to wait for a tree. */
export const MAX_PATIENCE_MS = 1000;

/** The nodes of one message. `PackedTree` in channel.proto describes each field. */
export interface PackedNodes {
  readonly base: number;
  readonly nodes: Uint8Array;
  readonly chances: Uint8Array;
}

export interface UnpackedNode {
  readonly token: number;
  /** How many nodes back the parent is. It is 0 for a node that hangs from the committed tokens. */
  readonly back: number;
  readonly chance: number;
}

const tokenAt = (bytes: Uint8Array, at: number) => bytes[at]! | (bytes[at + 1]! << 8) | (bytes[at + 2]! << 16);

export function packTokens(tokens: readonly number[]): Buffer {
  const bytes = Buffer.alloc(TOKEN_BYTES * tokens.length);
  for (const [at, token] of tokens.entries()) bytes.writeUIntLE(token, TOKEN_BYTES * at, TOKEN_BYTES);
  return bytes;
}

export function unpackTokens(bytes: Uint8Array): number[] {
  return Array.from({ length: bytes.length / TOKEN_BYTES }, (_, at) => tokenAt(bytes, TOKEN_BYTES * at));
}

export function unpackNodes({ nodes, chances }: PackedNodes): UnpackedNode[] {
  return Array.from({ length: nodes.length / NODE_BYTES }, (_, at) => ({
    token: tokenAt(nodes, NODE_BYTES * at),
    back: nodes[NODE_BYTES * at + TOKEN_BYTES]!,
    chance: (chances[at] ?? 255) / 255,
  }));
}

/** Says what is wrong with a packed tree that a client sent, if anything is. */
export function packedFault(
  packed: PackedNodes & { readonly patienceMs: number },
  committed: number,
  vocabSize: number,
): string | undefined {
  const { base, nodes, chances, patienceMs } = packed;
  const count = nodes.length / NODE_BYTES;
  if (base > committed) return `its base is ${base}, but only ${committed} tokens are committed`;
  if (!Number.isInteger(count)) return `its nodes take ${nodes.length} bytes, and each must take ${NODE_BYTES}`;
  if (count > MAX_TREE_NODES) return `it has ${count} nodes; the limit is ${MAX_TREE_NODES}`;
  if (chances.length > 0 && chances.length !== count) return `it has ${count} nodes but ${chances.length} chances`;
  if (patienceMs > MAX_PATIENCE_MS) return `its patience is ${patienceMs} ms; the limit is ${MAX_PATIENCE_MS}`;
  const unknown = unpackNodes(packed).find(({ token }) => token >= vocabSize);
  return unknown && `token ${unknown.token} is outside the vocabulary of ${vocabSize}`;
}

/** The drafter's side of one sequence's packed trees. It knows which nodes the target has. */
export class TreePacker {
  /** Each node's number among all that were sent. */
  private readonly numbers = new PathMap<number>();
  private count = 0;

  /** Whether the target has this path, and will have it still after the largest message. */
  has(path: readonly number[]): boolean {
    return this.count + MAX_TREE_NODES - (this.numbers.get(path) ?? -Infinity) <= REACH;
  }

  /** Packs nodes as one message. Each node's parent must be the root, an earlier node or one that the target has. */
  pack(
    base: number,
    nodes: readonly CandidateNode[],
    withChances: boolean,
  ): PackedNodes & Record<'nodes' | 'chances', Buffer> {
    const bytes = Buffer.alloc(NODE_BYTES * nodes.length);
    for (const [at, { path }] of nodes.entries()) {
      bytes.writeUIntLE(path.at(-1)!, NODE_BYTES * at, TOKEN_BYTES);
      bytes[NODE_BYTES * at + TOKEN_BYTES] = path.length === 1 ? 0 : this.count - this.numbers.get(path.slice(0, -1))!;
      this.numbers.set(path, this.count++);
    }
    const chances = withChances ? nodes.map(({ score, parent }) => Math.round((255 * score) / parent!.score)) : [];
    return { base, nodes: bytes, chances: Buffer.from(chances) };
  }

  advance(committed: readonly number[]): void {
    this.numbers.advance(committed);
  }
}
