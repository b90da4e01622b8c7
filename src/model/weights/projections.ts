// Regroups a checkpoint's tensors into projections, the matrices that a pass multiplies by. Layer N has N.qkv, N.out,
// N.up and N.down, and the last projection is `head`.
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { type Architecture, groupSize, kvWidth } from '../families/architecture.js';
import {
  forEachRow,
  type Matrix,
  mapRows,
  piecesOf,
  sliceRows,
  stack,
  storedMatrix,
  transposedMatrix,
} from './matrix.js';

export interface LinearWeights {
  readonly matrix: Matrix;
  readonly bias: Float32Array | undefined;
}

export interface Projection extends LinearWeights {
  readonly name: string;
  /** The norm before the projection, if there is one. Nothing else reads that norm's output. */
  readonly norm?: { readonly gain: Float32Array; readonly offset: Float32Array | undefined };
  /** The mean row, if it has been subtracted from every row. The engine adds its product back in f32. */
  readonly mean?: Float32Array;
}

/** Stacks linear maps that read the same input into one, with their outputs in order. */
export function join(parts: readonly LinearWeights[]): LinearWeights {
  const bias = parts[0]?.bias && Float32Array.from(parts.flatMap((part) => [...part.bias!]));
  return { matrix: stack(parts.map((part) => part.matrix)), bias };
}

function slice({ matrix, bias }: LinearWeights, start: number, rows: number): LinearWeights {
  return { matrix: sliceRows(matrix, start, rows), bias: bias?.subarray(start, start + rows) };
}

/** Where each query head starts, in the order that attention wants: the first head of every group, then the second. */
function headStarts(model: Architecture): number[] {
  return Array.from({ length: model.heads }, (_, place) => {
    const member = Math.floor(place / model.kvHeads);
    const group = place % model.kvHeads;
    return (group * groupSize(model) + member) * model.headSize;
  });
}

export function normOf(checkpoint: Checkpoint, module: string): NonNullable<Projection['norm']> {
  const { hiddenSize, norm } = checkpoint.architecture;
  const offset = norm === 'layer' ? checkpoint.vector(`${module}.bias`, hiddenSize) : undefined;
  return { gain: checkpoint.vector(`${module}.weight`, hiddenSize), offset };
}

/** Yields one layer's four projections. `starts` gives the order of the query heads. */
export function* layerProjections(
  checkpoint: Checkpoint,
  index: number,
  starts = headStarts(checkpoint.architecture),
): Generator<Projection> {
  const model = checkpoint.architecture;
  const { hiddenSize, mlpSize, headSize, bias } = model;
  const modules = model.layers[index]!;
  const linear = (module: string, outputs: number, inputs: number, biased: boolean): LinearWeights => ({
    matrix: model.transposed
      ? transposedMatrix(checkpoint.tensor(`${module}.weight`, [inputs, outputs]))
      : storedMatrix(checkpoint.tensor(`${module}.weight`, [outputs, inputs])),
    bias: biased ? checkpoint.vector(`${module}.bias`, outputs) : undefined,
  });
  const queries = model.heads * headSize;
  const keys = kvWidth(model);

  const sizes = modules.qkv.length === 1 ? [queries + 2 * keys] : [queries, keys, keys];
  const stored = join(modules.qkv.map((module, part) => linear(module, sizes[part]!, hiddenSize, bias.qkv)));
  const qkv = join([...starts.map((start) => slice(stored, start, headSize)), slice(stored, queries, 2 * keys)]);
  yield { name: `${index}.qkv`, ...qkv, norm: normOf(checkpoint, modules.attentionNorm) };

  const out = linear(modules.out, hiddenSize, queries, bias.out);
  const matrix = mapRows(out.matrix, (row) => {
    const original = row.slice();
    for (const [place, start] of starts.entries())
      row.set(original.subarray(start, start + headSize), place * headSize);
  });
  yield { name: `${index}.out`, matrix, bias: out.bias };

  const up = join(modules.up.map((module) => linear(module, mlpSize, hiddenSize, bias.mlp)));
  yield { name: `${index}.up`, ...up, norm: normOf(checkpoint, modules.mlpNorm) };
  yield { name: `${index}.down`, ...linear(modules.down, hiddenSize, mlpSize, bias.mlp) };
}

function headOf(checkpoint: Checkpoint): Projection {
  const { head, finalNorm, vocabSize, hiddenSize } = checkpoint.architecture;
  const matrix = storedMatrix(checkpoint.tensor(`${head}.weight`, [vocabSize, hiddenSize]));
  return { name: 'head', matrix, bias: undefined, norm: normOf(checkpoint, finalNorm) };
}

/**
 * Subtracts the mean row from a head. GPT-2's logits sit near −100, and without that common part they round far better.
 */
function centred(head: Projection): Projection {
  const stored = head.matrix;
  const { rows: vocabSize, columns: hiddenSize } = stored;
  const sums = new Float64Array(hiddenSize);
  for (const { values } of piecesOf(stored)) {
    forEachRow(values, hiddenSize, (row) => {
      for (let i = 0; i < hiddenSize; i++) sums[i]! += row[i]!;
    });
  }
  const mean = Float32Array.from(sums, (sum) => sum / vocabSize);
  const matrix = mapRows(stored, (row) => {
    for (let i = 0; i < hiddenSize; i++) row[i]! -= mean[i]!;
  });
  return { ...head, matrix, mean };
}

export function* projectionsOf(checkpoint: Checkpoint, centresHead: boolean): Generator<Projection> {
  for (const index of checkpoint.architecture.layers.keys()) yield* layerProjections(checkpoint, index);
  yield centresHead ? centred(headOf(checkpoint)) : headOf(checkpoint);
}

/** Throws if a layer's tensor is missing or misshapen. It reads no matrix, so it is quick. */
export function checkTensors(checkpoint: Checkpoint): void {
  for (const index of checkpoint.architecture.layers.keys()) Array.from(layerProjections(checkpoint, index));
}
