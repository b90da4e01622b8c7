// Smoothing moves each channel's scale between the inputs and the weights, so that neither has outliers
// (SmoothQuant, arXiv:2211.10438). It is fitted to sample rows of the model's own activations.
import { pow } from '../../decoding/portable-math.js';
import type { LossyFormat } from '../formats/format.js';
import { dot, forEachRow, largestMagnitude, times } from './matrix.js';
import type { Projection } from './projections.js';

const STRENGTHS = [0.25, 0.4, 0.55, 0.7, 0.85];
const SAMPLED_RUNS = 8;
const RUN_ROWS = 8;
const BALANCED_ROWS = 128;
/** With no norm to fold it into, smoothing costs a node in the graph, so it must cut the error to this share. */
const WORTH_A_NODE = 0.7;

/**
 * A change of a projection's input x to (x − shift) / scale, channel by channel. The weights are changed to undo it.
 */
export interface Smoothing {
  readonly shift: Float32Array | undefined;
  readonly scale: Float32Array | undefined;
  /** The mean square of each channel of the changed input, for a format that weighs its errors. */
  readonly importance?: Float32Array;
}

export interface MeasuredSmoothing extends Smoothing {
  /** The output's squared rounding error, as a share of its variance. */
  readonly error: number;
}

const squared = (value: number) => value * value;

function columnMeans(rows: readonly Float32Array[], power: 1 | 2): Float32Array {
  const means = new Float32Array(rows[0]!.length);
  for (const row of rows) {
    for (let i = 0; i < row.length; i++) means[i]! += (power === 1 ? row[i]! : row[i]! * row[i]!) / rows.length;
  }
  return means;
}

/** Each channel's mean square, raised a little so that a channel that was silent in the sample still counts. */
function powers(rows: readonly Float32Array[]): Float32Array {
  const squares = columnMeans(rows, 2);
  const floor = 0.2 * squares.toSorted()[squares.length >> 1]! + 1e-6 * largestMagnitude(squares) + 1e-20;
  return squares.map((square) => square + floor);
}

function sampleRows({ matrix }: Projection): Float32Array[] {
  const rows: Float32Array[] = [];
  const count = Math.min(RUN_ROWS, matrix.rows);
  for (let run = 0; run < SAMPLED_RUNS; run++) {
    const from = Math.floor(((matrix.rows - count) * (run + 0.5)) / SAMPLED_RUNS);
    forEachRow(matrix.read(from, count), matrix.columns, (row) => rows.push(row));
  }
  return rows;
}

/** The mean squared error of one output, taking the channels' errors to be independent. */
function roundingError(
  format: LossyFormat,
  inputs: Float32Array[],
  weights: Float32Array[],
  importance: Float32Array,
): number {
  let error = 0;
  for (const row of weights) {
    const rounded = format.round(row, importance);
    for (let i = 0; i < row.length; i++) error += (importance[i]! * squared(rounded[i]! - row[i]!)) / weights.length;
  }
  const weightPowers = columnMeans(weights, 2);
  const block = Math.min(format.inputBlock, importance.length);
  for (let from = 0; from < importance.length; from += block) {
    const gain = weightPowers.subarray(from, from + block).reduce((sum, power) => sum + power);
    // Rounding to a step of s adds a variance of s² / 12.
    for (const row of inputs)
      error += (gain * squared(largestMagnitude(row.subarray(from, from + block)) / 127)) / 12 / inputs.length;
  }
  return error;
}

/**
 * Scales a row to length 1. Each row gets scales of its own when it is rounded, so one huge row must not outweigh the
 * rest.
 */
function toUnitLength(row: Float32Array): Float32Array {
  const size = Math.sqrt(dot(row, row)) || 1;
  return row.map((value) => value / size);
}

/**
 * Takes each channel's mean out of the activations, if the projection's norm has an offset that can do so at no cost.
 * The rows of `inputs` have length 1.
 */
function centredInputs(
  { norm }: Projection,
  activations: readonly Float32Array[],
): { shift: Float32Array | undefined; inputs: Float32Array[] } {
  const shift = norm?.offset && columnMeans(activations, 1);
  const shifted = activations.map((row) => (shift ? row.map((value, i) => value - shift[i]!) : row));
  return { shift, inputs: shifted.map(toUnitLength) };
}

/**
 * Fits smoothing for the native formats, which spread a block's rounding error evenly over its channels. The error of a
 * product is then in proportion to the lengths of its two sides, and is least when each channel is equally large on
 * both.
 */
export function balancingSmoothing(projection: Projection, activations: readonly Float32Array[]): Smoothing {
  const { matrix } = projection;
  const { shift, inputs } = centredInputs(projection, activations);
  const weights = Array.from({ length: BALANCED_ROWS }, (_, at) =>
    matrix.read(Math.floor((at * matrix.rows) / BALANCED_ROWS), 1),
  );
  const weightPowers = powers(weights.map(toUnitLength));
  return { shift, scale: powers(inputs).map((power, i) => Math.sqrt(Math.sqrt(power / weightPowers[i]!))) };
}

/**
 * Fits smoothing for ONNX Runtime's formats. There it mends some models and harms others, so each projection takes the
 * strength, or none, that measures best.
 */
export function chooseSmoothing(
  projection: Projection,
  format: LossyFormat,
  activations: readonly Float32Array[],
): MeasuredSmoothing {
  const { shift, inputs } = centredInputs(projection, activations);
  const weights = sampleRows(projection);
  const inputPowers = powers(inputs);
  const weightPowers = powers(weights);
  const variance = inputPowers.reduce((sum, power, i) => sum + power * weightPowers[i]!, 0);

  const measure = (scale: Float32Array | undefined): MeasuredSmoothing => {
    const inverse = scale?.map((factor) => 1 / factor);
    const importance = inverse ? times(times(inputPowers, inverse), inverse) : inputPowers;
    const scaledInputs = inverse ? inputs.map((row) => times(row, inverse)) : inputs;
    const scaledWeights = scale ? weights.map((row) => times(row, scale)) : weights;
    return {
      shift,
      scale,
      importance,
      error: roundingError(format, scaledInputs, scaledWeights, importance) / variance,
    };
  };
  const plain = measure(undefined);
  const [best] = STRENGTHS.map((strength) =>
    measure(inputPowers.map((power, i) => Math.sqrt(pow(power, strength) / pow(weightPowers[i]!, 1 - strength)))),
  ).sort((a, b) => a.error - b.error);
  return best!.error < plain.error * (projection.norm ? 1 : WORTH_A_NODE) ? best! : plain;
}
