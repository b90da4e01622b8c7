// What one process runs of a model, and where in a pass it meets the others.
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import type { Architecture } from '../families/architecture.js';
import type { Segment } from '../graph/ports.js';
import { checkpointEmbedder, type Embedder } from '../runtime/embedder.js';
import type { CacheObserver } from '../runtime/kv-cache.js';
import type { PassEntry } from '../runtime/pass-layout.js';

export interface Part {
  /** With this part's own share of the heads and of the MLP. */
  readonly architecture: Architecture;
  readonly embedder: Embedder;
  /** Megatron's shards meet after every block. A drafter's tracks meet twice, half way and at the end. */
  readonly split?: 'megatron' | 'tracks';
}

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

/** A segment, and what follows it. */
export interface Stage extends Segment {
  /** Whether its update is summed over the shards. */
  readonly reduces: boolean;
  /** The layer before which it stops for the pass's hook, if it does. */
  readonly cut: number | undefined;
}

export function wholeOf(checkpoint: Checkpoint): Part {
  return { architecture: checkpoint.architecture, embedder: checkpointEmbedder(checkpoint) };
}

export function stagesOf({ architecture, split }: Part, cuts: readonly number[], hasHead: boolean): Stage[] {
  const blocks = 2 * architecture.layers.length;
  const everyBlock = Array.from({ length: blocks }, (_, block) => block + 1);
  const ends = split ? { megatron: everyBlock, tracks: [blocks / 2, blocks] }[split] : cuts.map((layer) => 2 * layer);
  const stages = ends.map((to, index): Stage => {
    const cut = cuts.find((layer) => 2 * layer === to);
    return { from: ends[index - 1] ?? 0, to, ending: split === 'tracks' ? 'track' : 'block', reduces: !!split, cut };
  });
  const last: Stage = { from: ends.at(-1) ?? 0, to: blocks, ending: 'head', reduces: false, cut: undefined };
  return hasHead ? [...stages, last] : stages;
}
