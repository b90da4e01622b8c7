import type { Matrix } from '../weights/matrix.js';
import type { MatrixEntry, WeightWriter } from '../weights/weight-file.js';

/** One way to store a matrix. `importance` is the mean square of each input channel. */
export interface Codec {
  /** It may return more for the matrix's entry in the manifest. */
  // biome-ignore lint/suspicious/noConfusingVoidType: Most codecs return nothing.
  write(writer: WeightWriter, name: string, matrix: Matrix, importance?: Float32Array): Partial<MatrixEntry> | void;
}

/** An engine's formats, by the names that manifests give them. */
export type Codecs = Readonly<Record<string, Codec>>;

/** A format that rounds weights, and rounds inputs to 8 bits as it runs. */
export interface LossyFormat extends Codec {
  /** How many input channels share a scale. */
  readonly inputBlock: number;
  /** Returns a row of weights with the rounding errors that this format would give it. */
  round(row: Float32Array, importance: Float32Array): Float32Array;
}

/** Rounds to the nearest integer. It is quicker than Math.round, and right for magnitudes under 2¹⁰. */
export function nearest(value: number): number {
  return ((value + 1024.5) | 0) - 1024;
}
