import type { CacheObserver, PassInput } from './kv-cache.js';

/** Which shard of how many. The first has rank 0. */
export interface ShardRank {
  readonly rank: number;
  readonly count: number;
}

export const UNSHARDED: ShardRank = { rank: 0, count: 1 };

/** A shard's view of its group. Every shard makes the same calls in the same order. */
export interface Collective {
  /** It must hear of what is done to this shard's caches. */
  readonly observer?: CacheObserver;
  begin(entries: readonly PassInput[]): void;
  /** Replaces the values with their sum over all shards, which has the same bits in each. */
  allReduce(values: Float32Array): Promise<void>;
  /** Joins each of `rows` rows to the other shards' parts of it. Only the first shard gets the result. */
  gather(values: Float32Array, rows: number): Promise<Float32Array>;
  end(): void;
}
