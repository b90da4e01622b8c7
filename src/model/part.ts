// What one process runs of a model: all of it, or one shard.
import type { Checkpoint } from './checkpoint/checkpoint.js';
import { checkpointEmbedder, type Embedder } from './embedder.js';
import type { Architecture } from './families/architecture.js';

export interface ModelPart {
  /** The model's architecture, with only this part's share of the heads and of the MLP's channels. */
  readonly architecture: Architecture;
  readonly embedder: Embedder;
  /**
   * How the model is split, if it is. Megatron's shards sum their outputs after every attention and every MLP. The
   * tracks of an SPD drafter sum theirs twice, half way and at the end.
   */
  readonly split?: 'megatron' | 'tracks';
}

export function wholeOf(checkpoint: Checkpoint): ModelPart {
  return { architecture: checkpoint.architecture, embedder: checkpointEmbedder(checkpoint) };
}
