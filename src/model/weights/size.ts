// Estimates the disk space that converted weights take, before any are read.

import path from 'node:path';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { type ModelSource, weightNames } from '../checkpoint/layout.js';
import { parametersOf } from '../families/architecture.js';
import { readArchitecture } from '../families/index.js';
import { sizeOf } from '../files.js';
import { type EngineName, isQuantised, type Precision } from '../settings.js';
import type { WeightSelection } from './convert.js';
import { projectionsOf } from './projections.js';

/**
 * The bytes for one weight in each format of both engines, counting the scales of those with one for every 32 weights.
 */
const BYTES_PER_WEIGHT: Record<string, number> = {
  f32: 4,
  f16: 2,
  bf16: 2,
  q8: 34 / 32,
  q4: 18 / 32,
  int8: 1,
  block8: 36 / 32,
  block4: 20 / 32,
};

/** The bytes for each parameter in a download, since most checkpoints are stored in 16 bits. */
export const CHECKPOINT_BYTES_PER_PARAMETER = 2;
/** ONNX Runtime quantises from a copy in f32, which it holds in memory and on disk. */
const ONNX_QUANTISING_BYTES = 5;

/** Estimates the memory, and likewise the disk space, that converting and running a model takes before any KV cache. */
export function estimateBytes(parameters: number, precision: Precision, engine: EngineName): number {
  if (engine === 'onnx')
    return parameters * (isQuantised(precision) ? ONNX_QUANTISING_BYTES : BYTES_PER_WEIGHT[precision]!);
  // The native engine keeps a 16-bit checkpoint's weights as they are, even in f32.
  return parameters * Math.min(CHECKPOINT_BYTES_PER_PARAMETER, BYTES_PER_WEIGHT[precision]!);
}

/** A GGUF file's numbers take up to this many times its size once converted, since scales of six bits get a byte. */
export const GGUF_GROWTH = 1.03;

/** As `estimateBytes`, for a model whose small files are on this machine. */
export function estimateModelBytes(source: ModelSource, precision: Precision, engine: EngineName): number {
  if (precision !== 'gguf') return estimateBytes(parametersOf(readArchitecture(source)), precision, engine);
  return (
    GGUF_GROWTH * weightNames(source.folder).reduce((sum, name) => sum + sizeOf(path.join(source.folder, name)), 0)
  );
}

export function matrixBytes(format: string, rows: number, columns: number): number {
  return Math.ceil(rows * columns * BYTES_PER_WEIGHT[format]!);
}

/** The bytes of a model's matrices, or of a shard's share of them. `formatOf` is given each projection's name. */
export function convertedBytes(
  checkpoint: Checkpoint,
  formatOf: (name: string) => string,
  select?: WeightSelection,
): number {
  let bytes = 0;
  for (const { name, matrix } of projectionsOf(checkpoint, false)) {
    const { rows, columns } = select?.(name, matrix) ?? {};
    bytes += matrixBytes(formatOf(name), rows?.length ?? matrix.rows, columns?.length ?? matrix.columns);
  }
  return bytes;
}
