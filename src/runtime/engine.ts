// The line between the engines and everything else. Nothing above it sees a session, a graph, a kernel or a cache's memory.

import type { Checkpoint } from '../model/checkpoint/checkpoint.js';
import { CPU, type Device, isPortable, keepsCache } from '../model/device.js';
import type { ModelPart } from '../model/part.js';
import type { EngineName, Precision, Reporter } from '../model/settings.js';
import type { NetworkDefinition } from '../model/speculator/blocks.js';
import type { SmallModel } from '../model/speculator/design.js';
import type { WeightSelection } from '../model/weights/convert.js';
import type { StoredWeights } from '../model/weights/weight-file.js';
import type { Capabilities, Model, ModelOptions } from './model.js';

/** Which engine runs a model, and on what. */
export interface EngineSpec {
  readonly engine: EngineName;
  readonly device?: Device | undefined;
  /** For each shard. */
  readonly threads: number;
}

/** How the targets of the first release round, and any that does not say. See `arithmeticOf`. */
export const ONNX_ARITHMETIC = 'onnx-1';

/** What a model will be able to do. This loads no engine, so plans can ask it. */
export function capabilitiesOf({ engine, device = CPU }: Omit<EngineSpec, 'threads'>, shards = 1): Capabilities {
  return {
    exportsCache: shards === 1 && !keepsCache(device),
    sharesPrefixes: engine === 'native',
    runsSpeculators: shards === 1 && !isPortable(device),
  };
}

/** A language model's weights, or one shard's, and where they are cached. */
export interface Conversion {
  readonly checkpoint: Checkpoint;
  readonly precision: Precision;
  readonly cacheDir: string;
  readonly folder: string;
  /** For a shard. */
  readonly select?: WeightSelection | undefined;
  readonly reporter: Reporter;
}

/** Rows of numbers. The last dimension is the width of a row. */
export interface NetworkTensor {
  readonly data: Float32Array | Int32Array;
  readonly dims: readonly number[];
}

/** A speculator's encoder or step, or the early exit, ready to run. The caller releases it. */
export interface Network {
  /** Blocks the thread. The new keys and values go into `appended`, which must be the ends of the caches among the inputs. */
  run(inputs: Record<string, NetworkTensor>, appended?: Record<string, NetworkTensor>): Record<string, Float32Array>;
  release(): void;
}

export interface InferenceEngine {
  /** Both of these convert the weights first, unless the folder has them. */
  modelWeights(conversion: Conversion): Promise<StoredWeights>;
  smallModelWeights(
    model: SmallModel,
    precision: Precision,
    folder: string,
    reporter: Reporter,
  ): Promise<StoredWeights>;
  loadModel(part: ModelPart, weights: StoredWeights, options: ModelOptions): Promise<Model>;
  /** A network always runs on the CPU. */
  loadNetwork(weights: StoredWeights, definition: NetworkDefinition): Promise<Network>;
}
