// Regroups a checkpoint's tensors into projections, the matrices that a pass multiplies by. Layer N has N.qkv, N.out,
// N.up and N.down, and the last projection is `head`.
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { type Architecture, EXPERT, groupSize, isGated, kvWidth } from '../families/architecture.js';
import { channelOrder, channelScales } from './head-channels.js';
import {
  forEachRow,
  type Matrix,
  mapRows,
  pickColumns,
  piecesOf,
  selectRows,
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
  /** What multiplies each output, after the bias. Folded into the weights, it would have them rounded again. */
  readonly outputScale?: Float32Array | undefined;
  /** In a mixture, the rows of `up` and `down` are each expert's in turn. The router of `up` reads the same input, and stays in f32. */
  readonly router?: Matrix;
  /** The gains of norms that follow the projection, by their names among the converted weights. */
  readonly gains?: Readonly<Record<string, Float32Array>>;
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

function gainOf(checkpoint: Checkpoint, module: string, size = checkpoint.architecture.hiddenSize): Float32Array {
  const { gainOffset } = checkpoint.architecture;
  const stored = checkpoint.vector(`${module}.weight`, size);
  return gainOffset ? stored.map((gain) => gain + gainOffset) : stored;
}

export function normOf(checkpoint: Checkpoint, module: string): NonNullable<Projection['norm']> {
  const { hiddenSize, norm } = checkpoint.architecture;
  const offset = norm === 'layer' ? checkpoint.vector(`${module}.bias`, hiddenSize) : undefined;
  return { gain: gainOf(checkpoint, module), offset };
}

function linearOf(
  checkpoint: Checkpoint,
  module: string,
  outputs: number,
  inputs: number,
  biased: boolean,
): LinearWeights {
  return {
    matrix: checkpoint.architecture.transposed
      ? transposedMatrix(checkpoint.tensor(`${module}.weight`, [inputs, outputs]))
      : storedMatrix(checkpoint.tensor(`${module}.weight`, [outputs, inputs])),
    bias: biased ? checkpoint.vector(`${module}.bias`, outputs) : undefined,
  };
}

/** Puts the channels of the query heads and the key heads in the engines' order. */
function inChannelOrder(qkv: LinearWeights, model: Architecture): LinearWeights {
  const order = channelOrder(model);
  if (!order) return qkv;
  const rotated = (model.heads + model.kvHeads) * model.headSize;
  const rows = new Int32Array(rotated).map((_, row) => row - (row % order.length) + order[row % order.length]!);
  const bias = qkv.bias && Float32Array.from(rows, (row) => qkv.bias![row]!);
  return join([{ matrix: selectRows(qkv.matrix, rows), bias }, slice(qkv, rotated, kvWidth(model))]);
}

/** The heads' channels are scaled by the gains of their norms if they have any, and otherwise as outputs. */
function headScaling(checkpoint: Checkpoint, index: number): Pick<Projection, 'gains' | 'outputScale'> {
  const model = checkpoint.architecture;
  const { heads, kvHeads, headSize } = model;
  const scales = channelScales(model, index);
  const { headNorms } = model.layers[index]!;
  if (!headNorms) {
    const factorAt = (row: number) => scales![Number(row >= heads * headSize)]![row % headSize]!;
    const all = scales && new Float32Array((heads + 2 * kvHeads) * headSize);
    return { outputScale: all?.map((_, row) => (row < (heads + kvHeads) * headSize ? factorAt(row) : 1)) };
  }
  const order = channelOrder(model);
  const gains = headNorms.map((module, part) => [
    `${index}.head_norm.${part}`,
    gainOf(checkpoint, module, headSize).map((_, at, gain) => gain[order?.[at] ?? at]! * (scales?.[part]?.[at] ?? 1)),
  ]);
  return { gains: Object.fromEntries(gains) };
}

/** What becomes of the output of a layer's attention, which is block 0, or of its MLP, before the hidden state gets it. */
function blockEnding(checkpoint: Checkpoint, index: number, block: 0 | 1): Pick<Projection, 'gains' | 'outputScale'> {
  const { layers, scales, hiddenSize } = checkpoint.architecture;
  const { postNorms } = layers[index]!;
  const factor = scales?.updates ?? 1;
  if (!postNorms) return { outputScale: factor === 1 ? undefined : new Float32Array(hiddenSize).fill(factor) };
  return {
    gains: { [`${index}.post_norm.${block}`]: gainOf(checkpoint, postNorms[block]).map((gain) => gain * factor) },
  };
}

/** Joins the modules of an MLP's projection. In a mixture it has those of the first expert, then those of the second, and so on. */
function mlpWeights(
  checkpoint: Checkpoint,
  modules: readonly string[],
  outputs: number,
  inputs: number,
): LinearWeights {
  const { experts, bias } = checkpoint.architecture;
  const rows = outputs / modules.length;
  if (!experts) return join(modules.map((module) => linearOf(checkpoint, module, rows, inputs, bias.mlp)));
  const matrixOf = (module: string, expert: number): Matrix =>
    module.includes(EXPERT)
      ? linearOf(checkpoint, module.replace(EXPERT, String(expert)), rows, inputs, false).matrix
      : sliceRows(
          storedMatrix(checkpoint.tensor(`${module}.weight`, [experts.count, rows, inputs])),
          expert * rows,
          rows,
        );
  const parts = Array.from({ length: experts.count }, (_, expert) => modules.map((module) => matrixOf(module, expert)));
  return { matrix: stack(parts.flat()), bias: undefined };
}

/** Yields one layer's four projections. `starts` gives the order of the query heads. */
export function* layerProjections(
  checkpoint: Checkpoint,
  index: number,
  starts = headStarts(checkpoint.architecture),
): Generator<Projection> {
  const model = checkpoint.architecture;
  const { hiddenSize, mlpSize, headSize, bias, experts } = model;
  const modules = model.layers[index]!;
  const queries = model.heads * headSize;
  const keys = kvWidth(model);

  const sizes = modules.qkv.length === 1 ? [queries + 2 * keys] : [queries, keys, keys];
  const parts = modules.qkv.map((module, part) => linearOf(checkpoint, module, sizes[part]!, hiddenSize, bias.qkv));
  const stored = inChannelOrder(join(parts), model);
  const qkv = join([...starts.map((start) => slice(stored, start, headSize)), slice(stored, queries, 2 * keys)]);
  yield {
    name: `${index}.qkv`,
    ...qkv,
    norm: normOf(checkpoint, modules.attentionNorm),
    ...headScaling(checkpoint, index),
  };

  const out = linearOf(checkpoint, modules.out, hiddenSize, queries, bias.out);
  const columns = new Int32Array(queries).map((_, at) => starts[Math.floor(at / headSize)]! + (at % headSize));
  const matrix = columns.every((column, at) => column === at) ? out.matrix : pickColumns(out.matrix, columns);
  yield { name: `${index}.out`, matrix, bias: out.bias, ...blockEnding(checkpoint, index, 0) };

  const up = mlpWeights(checkpoint, modules.up, (isGated(model) ? 2 : 1) * mlpSize, hiddenSize);
  const router = experts && linearOf(checkpoint, modules.router!, experts.count, hiddenSize, false).matrix;
  yield { name: `${index}.up`, ...up, norm: normOf(checkpoint, modules.mlpNorm), ...(router && { router }) };
  const down = mlpWeights(checkpoint, [modules.down], hiddenSize, mlpSize);
  yield { name: `${index}.down`, ...down, ...blockEnding(checkpoint, index, 1) };
}

function headOf(checkpoint: Checkpoint): Projection {
  const { head, finalNorm, vocabSize, hiddenSize, scales } = checkpoint.architecture;
  const matrix = storedMatrix(checkpoint.tensor(`${head}.weight`, [vocabSize, hiddenSize]));
  const { gain, offset } = normOf(checkpoint, finalNorm);
  const scaled = (values: Float32Array) => values.map((value) => value * (scales?.logits ?? 1));
  return { name: 'head', matrix, bias: undefined, norm: { gain: scaled(gain), offset: offset && scaled(offset) } };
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
