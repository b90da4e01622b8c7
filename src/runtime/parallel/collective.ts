import type { CacheObserver, PassEntry } from '../kv-cache.js';

/** A shard's view of its group. Every shard makes the same calls in the same order. */
export interface Collective {
  /** It must hear of what is done to this shard's caches. */
  readonly observer?: CacheObserver;
  begin(entries: readonly PassEntry[]): void;
  /** Replaces the values with their sum over all shards, which has the same bits in each. */
  allReduce(values: Float32Array): Promise<void>;
  /** Joins each of `rows` rows to the other shards' parts of it. Only the first shard gets the result. */
  gather(values: Float32Array, rows: number): Promise<Float32Array>;
  end(): void;
}
