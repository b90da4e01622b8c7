// What one process runs of a model.
import type { Checkpoint } from './checkpoint/checkpoint.js';
import { checkpointEmbedder, type Embedder } from './embedder.js';
import type { Architecture } from './families/architecture.js';

export interface ModelPart {
  /** With this part's own share of the heads and of the MLP. */
  readonly architecture: Architecture;
  readonly embedder: Embedder;
  /** Megatron's shards meet after every block. A drafter's tracks meet twice, half way and at the end. */
  readonly split?: 'megatron' | 'tracks';
}

export function wholeOf(checkpoint: Checkpoint): ModelPart {
  return { architecture: checkpoint.architecture, embedder: checkpointEmbedder(checkpoint) };
}
