import type { CacheObserver, PassInput } from './kv-cache.js';

/** A shard's place among `count` shards. The leader has rank 0. */
export interface ShardRank {
  readonly rank: number;
  readonly count: number;
}

export const UNSHARDED: ShardRank = { rank: 0, count: 1 };

/** The collective operations between a model's shards. Every shard makes the same calls in the same order. */
export interface Collective {
  /**
   * An observer to attach to this shard's caches. The leader has one, so that the other shards can repeat its changes.
   */
  readonly observer?: CacheObserver;
  /** Starts a pass. The leader sends its inputs to the other shards. */
  begin(inputs: readonly PassInput[]): void;
  /** Replaces the values with their sum over all shards, which has the same bits in each. */
  allReduce(values: Float32Array): Promise<void>;
  /** Joins each of `rows` rows to the other shards' parts of it. Only the first shard gets the result. */
  gather(values: Float32Array, rows: number): Promise<Float32Array>;
  end(): void;
}
