// 8 bits with one scale for each output, and one for each input row. The fastest format, above all for
// several rows, and the most easily hurt by outliers.
import { forEachRow, piecesOf, transposeInto } from '../weights/matrix.js';
import { type LossyFormat, nearest } from './format.js';

/** AVX2 adds two neighbouring products in 16 bits, and saturates unless their weights sum to at most this. */
const MAX_PAIR = 128;

/** Rounds a row into `levels`, and returns its scale. */
function quantise(row: Float32Array, levels: Int8Array): number {
  let single = 0;
  let pair = 0;
  for (let i = 0; i < row.length; i++) {
    single = Math.max(single, Math.abs(row[i]!));
    if (i & 1) pair = Math.max(pair, Math.abs(row[i - 1]! + row[i]!));
  }
  const scale = Math.fround(Math.max(single / 127, pair / (MAX_PAIR - 1))) || 1;
  for (let i = 0, inverse = 1 / scale; i < row.length; i++) levels[i] = nearest(row[i]! * inverse);
  return scale;
}

export const int8: LossyFormat = {
  inputBlock: Infinity,

  round(row) {
    const levels = new Int8Array(row.length);
    const scale = quantise(row, levels);
    return row.map((_, i) => levels[i]! * scale);
  },

  write(writer, name, matrix) {
    const { rows, columns } = matrix;
    const transposed = new Int8Array(columns * rows);
    const scales = new Float32Array(rows);
    for (const { from, values } of piecesOf(matrix)) {
      const levels = new Int8Array(values.length);
      forEachRow(values, columns, (row, index) => {
        scales[from + index] = quantise(row, levels.subarray(index * columns));
      });
      transposeInto(transposed.subarray(from), rows, levels, columns, values.length / columns, columns);
    }
    writer.write(`${name}.weight`, 'int8', [columns, rows], [transposed]);
    writer.vector(`${name}.scales`, scales);
  },
};
