/** Keeps keys and values elsewhere, on a GPU or in other shards, in step with the caches here. */
export interface CacheObserver {
  moved(cache: KvCache, from: number, to: number): void;
  forked(cache: KvCache, copy: KvCache, slots: number): void;
  /** With no slots left it has been freed. */
  trimmed(cache: KvCache, slots: number): void;
}

/** What all of a model's caches share: the count of their memory, and their observers. */
export class CacheMeter {
  readonly observers: CacheObserver[] = [];
  bytes = 0;
  peakBytes = 0;

  add(bytes: number): void {
    this.bytes += bytes;
    this.peakBytes = Math.max(this.peakBytes, this.bytes);
  }
}

export interface CacheShape {
  /** Two for each layer, or none if they are on a GPU. */
  readonly tensors: number;
  /** Values in one slot of one tensor. */
  readonly width: number;
  /** The widths of further tensors, which follow those and which attention does not write. */
  readonly extra: readonly number[];
  readonly maxSlots: number;
}

/** A cache grows by this many slots at a time. It is also the size of a page in the native engine. */
export const GROWTH_SLOTS = 32;

/** The slots that a cache takes to hold this many. */
export function slotsFor(count: number): number {
  return Math.ceil(count / GROWTH_SLOTS) * GROWTH_SLOTS;
}

/** A slot to copy, and the slot to copy it to. */
export type Move = readonly [from: number, to: number];

/** One sequence's keys and values, a slot for each token. Each engine stores them in its own way. */
export abstract class KvCache {
  /** The position of the token in each slot. */
  readonly positions: number[] = [];
  /** How many slots it has memory for. */
  slots = 0;

  constructor(
    readonly shape: CacheShape,
    protected readonly meter: CacheMeter,
  ) {}

  /** An identity for each run of GROWTH_SLOTS slots whose memory another cache holds too. */
  get sharedPages(): readonly object[] {
    return [];
  }

  /** Makes sure that there are this many slots. New ones hold zeros. */
  reserve(slots: number): void {
    if (slots > this.slots) this.resizeTo(slotsFor(slots));
  }

  /** Gives back the memory past this many slots. */
  trim(slots: number): void {
    this.resizeTo(Math.min(this.slots, slotsFor(slots)));
    for (const observer of this.meter.observers) observer.trimmed(this, slots);
  }

  /** The moves are made in order. */
  move(moves: readonly Move[]): void {
    const needed = moves.filter(([from, to]) => from !== to);
    if (needed.length > 0) this.copySlots(needed);
    for (const [from, to] of needed) {
      this.positions[to] = this.positions[from]!;
      for (const observer of this.meter.observers) observer.moved(this, from, to);
    }
  }

  /** A new cache that starts with this one's first slots. Neither may write to those afterwards. */
  fork(slots: number, maxSlots = this.shape.maxSlots): KvCache {
    const copy = this.withPrefix(slots, { ...this.shape, maxSlots });
    for (const position of this.positions.slice(0, slots)) copy.positions.push(position);
    for (const observer of this.meter.observers) observer.forked(this, copy, slots);
    return copy;
  }

  free(): void {
    this.trim(0);
  }

  /** A copy of one tensor's values in these slots, one after another. */
  abstract read(tensor: number, slots: readonly number[]): Float32Array;
  /** Writes a row of `values` into each of these slots, which must have been reserved. */
  abstract write(tensor: number, slots: readonly number[], values: Float32Array): void;

  /** Takes or gives back memory, and counts it on the meter. `slots` still has the old size. */
  protected abstract resize(slots: number): void;
  protected abstract copySlots(moves: readonly Move[]): void;
  protected abstract withPrefix(slots: number, shape: CacheShape): KvCache;

  private resizeTo(slots: number): void {
    this.resize(slots);
    this.slots = slots;
  }
}

/** One token of a pass. It may have any position and see any slots. */
export interface Row {
  readonly token: number;
  readonly position: number;
  /** Where its key and value go. */
  readonly slot: number;
  /** It sees the slots before this one, each of which holds the token of that position. */
  readonly prefix: number;
  /** It sees these slots too, which rise. Its own slot must be among those that it sees. */
  readonly extra: readonly number[];
  readonly logits: boolean;
}

/** One sequence's share of a pass: at least one row. Unused slots between its rows are overwritten. */
export interface PassInput {
  readonly cache: KvCache;
  readonly rows: readonly Row[];
}
