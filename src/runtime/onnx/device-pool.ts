// Keys and values that stay on a GPU, as one pool of rows for all sequences. JavaScript cannot write there, so it only
// keeps a table of which row holds each slot of each cache. Moving, forking and freeing change the table, and the next
// pass's graph gathers the rows that are still in it into a new pool.
import type { CacheMeter, CacheObserver, KvCache } from '../kv-cache.js';
import { type Tensor, tensor } from './session.js';

export class DevicePool implements CacheObserver {
  /** The pool's tensors: two for each layer, each `rows` by the width. They start as one unused row in main memory. */
  readonly tensors: Tensor[];
  rows = 1;
  private readonly places = new Map<KvCache, number[]>();
  private counted = 0;

  constructor(
    count: number,
    private readonly width: number,
    private readonly meter: CacheMeter,
  ) {
    this.tensors = Array.from({ length: count }, () => tensor('float32', new Float32Array(width), [1, width]));
    meter.observers.push(this);
  }

  /** The pool's row for each slot of a cache. A pass enters its own rows here, numbered on from `rows`. */
  placesOf(cache: KvCache): number[] {
    if (!this.places.has(cache)) this.places.set(cache, []);
    return this.places.get(cache)!;
  }

  /** Returns the rows that make up the next pool, and renumbers the table for that pool. */
  compact(): Int32Array {
    const kept = new Map<number, number>();
    for (const places of this.places.values()) {
      places.forEach((row, slot) => {
        if (!kept.has(row)) kept.set(row, kept.size);
        places[slot] = kept.get(row)!;
      });
    }
    this.rows = kept.size;
    this.count(kept.size);
    return Int32Array.from(kept.keys());
  }

  replace(index: number, next: Tensor): void {
    this.tensors[index]!.dispose?.();
    this.tensors[index] = next;
  }

  moved(cache: KvCache, from: number, to: number): void {
    const places = this.placesOf(cache);
    places[to] = places[from]!;
  }

  forked(cache: KvCache, copy: KvCache, slots: number): void {
    this.places.set(copy, this.placesOf(cache).slice(0, slots));
  }

  trimmed(cache: KvCache, slots: number): void {
    if (slots > 0) this.placesOf(cache).splice(slots);
    else this.places.delete(cache);
    if (this.places.size === 0) this.release();
  }

  release(): void {
    for (const index of this.tensors.keys())
      this.replace(index, tensor('float32', new Float32Array(this.width), [1, this.width]));
    this.rows = 1;
    this.count(0);
  }

  private count(rows: number): void {
    this.meter.add(4 * this.width * this.tensors.length * (rows - this.counted));
    this.counted = rows;
  }
}
