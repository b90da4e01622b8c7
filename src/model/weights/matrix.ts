import type { StoredRow, StoredTensor } from '../checkpoint/stored-tensor.js';

const PIECE_VALUES = 2 ** 20;

/** The way to a matrix's blocks in a GGUF file. */
export interface StoredRows {
  row(index: number): StoredRow;
  /** The place in a stored row of each of the matrix's columns, unless that is simply the column's own. */
  readonly columns?: Int32Array;
}

/**
 * A matrix with a row for each output and a column for each input. It is read some rows at a time, so that a large one
 * is never in memory whole.
 */
export interface Matrix {
  readonly rows: number;
  readonly columns: number;
  /** Returns a copy of `count` rows, starting at row `from`. The caller may change it. */
  read(from: number, count: number): Float32Array;
  /** It is there if the values are a GGUF file's, unchanged. */
  readonly stored?: StoredRows | undefined;
}

/** A tensor of three dimensions gives the rows of each of its matrices in turn. */
export function storedMatrix(tensor: StoredTensor): Matrix {
  const { shape, storedRow } = tensor;
  const columns = shape.at(-1)!;
  const rows = shape.slice(0, -1).reduce((product, side) => product * side, 1);
  const read = (from: number, count: number) => tensor.read(from * columns, count * columns);
  return { rows, columns, read, stored: storedRow && { row: storedRow } };
}

/**
 * The matrix of a tensor that is stored inputs by outputs. It is in memory whole from the first read until it is
 * dropped.
 */
export function transposedMatrix(tensor: StoredTensor): Matrix {
  const [columns, rows] = tensor.shape as [number, number];
  let stored: Float32Array | undefined;
  const read = (from: number, count: number) => {
    stored ??= tensor.read(0, rows * columns);
    const result = new Float32Array(count * columns);
    transposeInto(result, columns, stored.subarray(from), rows, columns, count);
    return result;
  };
  return { rows, columns, read };
}

/** target[j][i] = source[i][j] over `height` by `width` of the source, in strips that stay in the cache. */
export function transposeInto<T extends Float32Array | Int8Array>(
  target: T,
  targetStride: number,
  source: T,
  sourceStride: number,
  height: number,
  width: number,
): void {
  for (let strip = 0; strip < height; strip += 8) {
    const end = Math.min(height, strip + 8);
    for (let j = 0; j < width; j++) {
      for (let i = strip; i < end; i++) target[j * targetStride + i] = source[i * sourceStride + j]!;
    }
  }
}

const storedAt = ({ stored }: Matrix, indexOf: (row: number) => number): StoredRows | undefined =>
  stored && { ...stored, row: (row) => stored.row(indexOf(row)) };

export function sliceRows(matrix: Matrix, start: number, rows: number): Matrix {
  const stored = storedAt(matrix, (row) => start + row);
  return { rows, columns: matrix.columns, read: (from, count) => matrix.read(start + from, count), stored };
}

export function selectRows(matrix: Matrix, rows: Int32Array): Matrix {
  return {
    ...pickRows(rows, matrix.columns, (row) => matrix.read(row, 1)),
    stored: storedAt(matrix, (row) => rows[row]!),
  };
}

/** A matrix with one row for each of `keys`. */
export function pickRows(keys: Int32Array, columns: number, rowOf: (key: number) => Float32Array): Matrix {
  const read = (from: number, count: number) => {
    const result = new Float32Array(count * columns);
    for (let row = 0; row < count; row++) result.set(rowOf(keys[from + row]!), row * columns);
    return result;
  };
  return { rows: keys.length, columns, read };
}

export function pickColumns(matrix: Matrix, columns: Int32Array): Matrix {
  const read = (from: number, count: number) => {
    const result = new Float32Array(count * columns.length);
    forEachRow(matrix.read(from, count), matrix.columns, (row, index) => {
      for (let i = 0; i < columns.length; i++) result[index * columns.length + i] = row[columns[i]!]!;
    });
    return result;
  };
  const { stored } = matrix;
  const places = stored && columns.map((column) => stored.columns?.[column] ?? column);
  return { rows: matrix.rows, columns: columns.length, read, stored: stored && { ...stored, columns: places! } };
}

/** A matrix with the rows of each part in turn. */
export function stack(parts: readonly Matrix[]): Matrix {
  const { columns } = parts[0]!;
  const read = (from: number, count: number) => {
    const result = new Float32Array(count * columns);
    let start = 0;
    for (const part of parts) {
      const first = Math.max(from, start);
      const end = Math.min(from + count, start + part.rows);
      if (first < end) result.set(part.read(first - start, end - first), (first - from) * columns);
      start += part.rows;
    }
    return result;
  };
  return { rows: parts.reduce((sum, part) => sum + part.rows, 0), columns, read, stored: stackedRows(parts) };
}

function stackedRows(parts: readonly Matrix[]): StoredRows | undefined {
  if (!parts.every(({ stored }) => stored && !stored.columns)) return undefined;
  // Rows are asked for in order, so the search starts from the part that had the last one.
  let at = 0;
  let start = 0;
  const row = (index: number) => {
    while (index < start) start -= parts[--at]!.rows;
    while (index >= start + parts[at]!.rows) start += parts[at++]!.rows;
    return parts[at]!.stored!.row(index - start);
  };
  return { row };
}

/** Calls `visit` with a view of each row of `values`. */
export function forEachRow(
  values: Float32Array,
  columns: number,
  visit: (row: Float32Array, index: number) => void,
): void {
  for (let index = 0; index * columns < values.length; index++) {
    visit(values.subarray(index * columns, (index + 1) * columns), index);
  }
}

/** A view of a matrix in which `change` edits each row in place as it is read. */
export function mapRows(matrix: Matrix, change: (row: Float32Array, index: number) => void): Matrix {
  const read = (from: number, count: number) => {
    const values = matrix.read(from, count);
    forEachRow(values, matrix.columns, (row, index) => change(row, from + index));
    return values;
  };
  return { rows: matrix.rows, columns: matrix.columns, read };
}

/**
 * Yields the whole matrix, a few megabytes at a time. Every piece but the last has a multiple of `rowMultiple` rows.
 */
export function* piecesOf(matrix: Matrix, rowMultiple = 1): Generator<{ from: number; values: Float32Array }> {
  const step = Math.ceil(PIECE_VALUES / matrix.columns / rowMultiple) * rowMultiple;
  for (let from = 0; from < matrix.rows; from += step) {
    yield { from, values: matrix.read(from, Math.min(step, matrix.rows - from)) };
  }
}

export function dot(a: Float32Array, b: Float32Array): number {
  let sum = 0;
  for (let i = 0; i < a.length; i++) sum += a[i]! * b[i]!;
  return sum;
}

export function times(row: Float32Array, factors: Float32Array): Float32Array {
  const result = new Float32Array(row.length);
  for (let i = 0; i < row.length; i++) result[i] = row[i]! * factors[i]!;
  return result;
}

export function largestMagnitude(values: Float32Array): number {
  let largest = 0;
  for (let i = 0; i < values.length; i++) largest = Math.max(largest, Math.abs(values[i]!));
  return largest;
}
