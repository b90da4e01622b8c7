import { ROOT } from '../decoding/token-tree.js';
import type { KvCache, Move, PassInput, Row } from './kv-cache.js';

/** How many slots past the committed tokens a draft may use. */
export const SCRATCH_SLOTS = 1024;

/** Chooses the slot, from `first` on, for a token at `position`. Returns undefined if it can have none. */
export type SlotPlacement = (position: number, first: number) => number | undefined;

/** Reads copies of what a cache holds for the positions from `from` up to `to`, with a row for each position. */
export interface CachedRows {
  /** Returns two tensors for each layer: its keys, and then its values. */
  keysAndValues(from: number, to: number): Float32Array[];
  /** Returns the hidden state at `index` of `Model.states`. */
  states(index: number, from: number, to: number): Float32Array;
}

interface ScratchNode extends Row {
  readonly parent: number;
}

/**
 * A sequence in a model: its committed tokens, each in the slot of its position, and a tree of uncommitted ones in
 * scratch slots after them. `append` and `branch` queue rows, `takeInput` hands them to a pass, and `keep` commits a
 * path. The caller frees it.
 */
export class SequenceCache {
  /** No node is put in this slot or a later one. */
  slotLimit = Infinity;
  /** Whether nodes may fill the whole cache, each in the next free slot, even if it would not give them exact bits. */
  dense = false;
  private nodes: ScratchNode[] = [];
  private queued: Row[] = [];
  /** The slots of the nodes that are queued for the next pass. */
  private readonly queuedSlots = new Set<number>();
  /**
   * The first slot past those of earlier passes. The next pass must start here or later, because a pass overwrites
   * every slot between its first and its last.
   */
  private firstFree: number;

  constructor(
    private readonly cache: KvCache,
    private readonly place: SlotPlacement,
    private committed = 0,
  ) {
    this.firstFree = committed;
  }

  /** The number of committed tokens. */
  get length(): number {
    return this.committed;
  }

  /** How many numbers the keys and values of one position take, over all layers. */
  get valuesPerPosition(): number {
    return this.cache.shape.tensors * this.cache.shape.width;
  }

  /** How many slots the cache has memory for. */
  get slots(): number {
    return this.cache.slots;
  }

  /** The pages of the cache that other sequences share. */
  get sharedPages(): readonly object[] {
    return this.cache.sharedPages;
  }

  /** Commits tokens, dropping any tree, and asks for the logits after the last `logits` of them. */
  append(tokens: readonly number[], logits = 0): this {
    for (const [index, token] of tokens.entries()) {
      const slot = this.committed++;
      this.queued.push({
        token,
        position: slot,
        slot,
        prefix: slot + 1,
        extra: [],
        logits: index >= tokens.length - logits,
      });
    }
    this.dropTree();
    return this;
  }

  /** Adds a node under `parent`, or ROOT, and returns its index; undefined if there is no slot for it. */
  branch(parent: number, token: number, logits = true): number | undefined {
    const above = this.nodes[parent];
    const position = above ? above.position + 1 : this.committed;
    const from = (first: number) => (this.dense ? first : this.place(position, first));
    let slot = from(Math.max(this.firstFree, above ? above.slot + 1 : 0));
    while (slot !== undefined && this.queuedSlots.has(slot)) slot = from(slot + 1);
    const end = this.dense ? this.cache.shape.maxSlots : this.committed + SCRATCH_SLOTS;
    if (slot === undefined || slot >= Math.min(this.slotLimit, end)) return undefined;
    const node = {
      token,
      position,
      slot,
      prefix: this.committed,
      extra: [...(above?.extra ?? []), slot],
      logits,
      parent,
    };
    this.queued.push(node);
    this.queuedSlots.add(slot);
    return this.nodes.push(node) - 1;
  }

  /** Returns the index of the child of `parent` that has this token, if there is one. */
  find(parent: number, token: number): number | undefined {
    const index = this.nodes.findIndex((node) => node.parent === parent && node.token === token);
    return index < 0 ? undefined : index;
  }

  /** Returns the indexes of the nodes along as much of `path` as the tree holds. */
  nodesOf(path: readonly number[]): number[] {
    const nodes: number[] = [];
    for (const token of path) {
      const node = this.find(nodes.at(-1) ?? ROOT, token);
      if (node === undefined) break;
      nodes.push(node);
    }
    return nodes;
  }

  /** Returns the rows that are queued, for a pass, and empties the queue. */
  takeInput(): PassInput {
    const rows = this.queued;
    this.queued = [];
    this.queuedSlots.clear();
    for (const { slot } of rows) this.firstFree = Math.max(this.firstFree, slot + 1);
    return { cache: this.cache, rows };
  }

  /** Commits as much of `path` as the tree holds, and drops the rest of the tree. */
  keep(path: readonly number[]): void {
    this.cache.move(this.slotsOf(path).map((slot) => [slot, this.committed++]));
    this.dropTree();
  }

  /**
   * Commits the whole of `path`, and keeps the nodes below it. If the tree lacks it, this does nothing and returns
   * false.
   */
  reroot(path: readonly number[]): boolean {
    const slots = this.slotsOf(path);
    const old = this.nodes;
    if (slots.length < path.length) return false;
    const root = this.nodesOf(path).at(-1) ?? ROOT;
    this.keep(path);
    this.rebuildTree(old, root, () => true);
    return true;
  }

  /** Drops every node that is on none of these paths. */
  retain(paths: readonly (readonly number[])[]): void {
    const wanted = new Set(paths.flatMap((path) => this.nodesOf(path)));
    const old = this.nodes;
    this.dropTree();
    this.rebuildTree(old, ROOT, (node) => wanted.has(node));
  }

  /** Returns a reader of the committed positions, followed by those of `path` as if it had been kept. */
  along(path: readonly number[] = []): CachedRows {
    const { cache, committed } = this;
    const slots = this.slotsOf(path);
    const read = (tensor: number, from: number, to: number) =>
      cache.read(
        tensor,
        Array.from({ length: to - from }, (_, row) => slots[from + row - committed] ?? from + row),
      );
    return {
      keysAndValues: (from, to) => Array.from({ length: cache.shape.tensors }, (_, tensor) => read(tensor, from, to)),
      states: (index, from, to) => read(cache.shape.tensors + index, from, to),
    };
  }

  /** Commits tokens whose keys and values were computed elsewhere. `fill` writes them, two tensors for each layer. */
  adopt(count: number, fill: (tensors: Float32Array[]) => void): void {
    const { cache } = this;
    const tensors = Array.from({ length: cache.shape.tensors }, () => new Float32Array(count * cache.shape.width));
    fill(tensors);
    const slots = Array.from({ length: count }, () => this.committed++);
    this.dropTree();
    cache.reserve(this.committed);
    for (const [tensor, values] of tensors.entries()) cache.write(tensor, slots, values);
  }

  /**
   * Returns a new sequence that starts with this one's first `length` tokens. By default it may grow as long as this
   * one.
   */
  fork(length: number, maxLength?: number): SequenceCache {
    return new SequenceCache(this.cache.fork(length, maxLength && maxLength + SCRATCH_SLOTS), this.place, length);
  }

  /** Gives back the scratch slots' memory. */
  trim(): void {
    this.dropTree();
    this.cache.trim(this.committed);
  }

  free(): void {
    this.cache.free();
  }

  /** The slots of the nodes along as much of `path` as the tree holds. */
  private slotsOf(path: readonly number[]): number[] {
    return this.nodesOf(path).map((node) => this.nodes[node]!.slot);
  }

  /**
   * Rebuilds the tree from the wanted nodes below `root`, and moves their keys and values. Nodes were placed in order,
   * so each moves down into a slot that is no longer needed.
   */
  private rebuildTree(old: readonly ScratchNode[], root: number, wanted: (node: number) => boolean): void {
    const kept = new Map([[root, ROOT]]);
    const moves: Move[] = [];
    for (const [index, { parent, token, slot }] of old.entries()) {
      const node = kept.has(parent) && wanted(index) ? this.branch(kept.get(parent)!, token) : undefined;
      if (node === undefined) continue;
      kept.set(index, node);
      moves.push([slot, this.nodes[node]!.slot]);
    }
    this.cache.move(moves);
    this.takeInput();
  }

  private dropTree(): void {
    this.nodes = [];
    this.firstFree = this.committed;
  }
}
