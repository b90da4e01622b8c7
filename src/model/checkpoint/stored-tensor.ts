// What every format of weight files gives.
import type { GgmlType } from '../gguf/ggml-types.js';

/** A row as a GGUF file holds it. */
export interface StoredRow {
  readonly type: GgmlType;
  /** Returns its blocks, which the caller must not change. */
  read(): Uint8Array;
}

export interface StoredTensor {
  readonly shape: readonly number[];
  /** Reads `count` values, starting at value `from`, as f32. */
  read(from: number, count: number): Float32Array;
  /** It is there if the tensor is in a GGUF file. A row runs along the last dimension. */
  readonly storedRow?: (row: number) => StoredRow;
}

/** One file of tensors. The caller closes it. */
export interface TensorFile {
  /** Throws unless the tensor has one of `types`, which by default are the floating-point ones. */
  tensor(name: string, types?: readonly string[]): StoredTensor | undefined;
  /** The types of its floating-point matrices. */
  matrixTypes(): string[];
  has(name: string): boolean;
  hasValues(name: string): boolean;
  close(): void;
}
