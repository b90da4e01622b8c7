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

export const GROWTH_SLOTS = 32;

/** The slots that a cache takes to hold this many. */
export function slotsFor(count: number): number {
  return Math.ceil(count / GROWTH_SLOTS) * GROWTH_SLOTS;
}

/**
 * One sequence's keys and values in main memory, a slot for each token. The buffers are resizable:
 * they grow without a copy, and give their memory back when freed, not when collected.
 */
export class KvCache {
  /** The position of the token in each slot. */
  readonly positions: number[] = [];
  /** How many slots it has memory for. */
  slots = 0;
  private readonly widths: number[];
  private readonly buffers: ArrayBuffer[];

  constructor(
    readonly shape: CacheShape,
    private readonly meter: CacheMeter,
  ) {
    this.widths = [...new Array<number>(shape.tensors).fill(shape.width), ...shape.extra];
    const maxSlots = shape.maxSlots + GROWTH_SLOTS;
    this.buffers = this.widths.map((width) => new ArrayBuffer(0, { maxByteLength: 4 * width * maxSlots }));
  }

  /** Makes sure that there are this many slots. New ones hold zeros. */
  reserve(slots: number): void {
    if (slots > this.slots) this.resize(slotsFor(slots));
  }

  /** Gives back the memory past this many slots. */
  trim(slots: number): void {
    this.resize(Math.min(this.slots, slotsFor(slots)));
    for (const observer of this.meter.observers) observer.trimmed(this, slots);
  }

  /** The memory itself, not a copy. */
  view(tensor: number, from: number, to: number): Float32Array {
    const width = this.widths[tensor]!;
    return new Float32Array(this.buffers[tensor]!, from * width * 4, (to - from) * width);
  }

  /** A copy of these slots, one after another. */
  gather(tensor: number, slots: readonly number[]): Float32Array {
    const width = this.widths[tensor]!;
    const values = new Float32Array(slots.length * width);
    for (const [row, slot] of slots.entries()) values.set(this.view(tensor, slot, slot + 1), row * width);
    return values;
  }

  move(from: number, to: number): void {
    if (from === to) return;
    for (const tensor of this.buffers.keys()) this.view(tensor, to, to + 1).set(this.view(tensor, from, from + 1));
    this.positions[to] = this.positions[from]!;
    for (const observer of this.meter.observers) observer.moved(this, from, to);
  }

  /** A new cache with a copy of the first slots. */
  fork(slots: number, maxSlots = this.shape.maxSlots): KvCache {
    const copy = new KvCache({ ...this.shape, maxSlots }, this.meter);
    copy.reserve(slots);
    for (const tensor of this.buffers.keys()) copy.view(tensor, 0, slots).set(this.view(tensor, 0, slots));
    for (const position of this.positions.slice(0, slots)) copy.positions.push(position);
    for (const observer of this.meter.observers) observer.forked(this, copy, slots);
    return copy;
  }

  free(): void {
    this.trim(0);
  }

  private resize(slots: number): void {
    for (const [tensor, width] of this.widths.entries()) {
      this.buffers[tensor]!.resize(4 * width * slots);
      this.meter.add(4 * width * (slots - this.slots));
    }
    this.slots = slots;
  }
}
