// 8 or 4 bits with a scale for every 32 weights, and for every 32 inputs: ONNX Runtime's MatMulNBits.
import { forEachRow, piecesOf } from '../weights/matrix.js';
import { type LossyFormat, nearest } from './format.js';

export const BLOCK = 32;
/**
 * The levels, in magnitude, to try for a block's largest weight. In 4 bits, clipping that weight a little often pays.
 */
const PEAK_LEVELS = { 8: [127], 4: [8, 7, 7.5, 8.4, 8.8, 9.3] };

/**
 * Rounds the block that starts at `from` into `levels`, which run from −half to half − 1, and returns its scale. Of the
 * peak levels that it tries, it takes the one with the least error, weighted by `importance`.
 */
function quantiseBlock(
  bits: 4 | 8,
  row: Float32Array,
  importance: Float32Array,
  from: number,
  levels: Int8Array,
): number {
  const end = Math.min(row.length, from + BLOCK);
  const half = 1 << (bits - 1);
  let peak = 0;
  for (let i = from; i < end; i++) if (Math.abs(row[i]!) > Math.abs(peak)) peak = row[i]!;
  let bestFit = 0;
  let bestInverse = 0;
  let bestScale = 0;
  for (const peakLevel of peak === 0 ? [] : PEAK_LEVELS[bits]) {
    // The peak goes to the negative side, which has one level more.
    const inverse = -peakLevel / peak;
    let cross = 0;
    let square = 0;
    for (let i = from; i < end; i++) {
      const level = Math.max(-half, Math.min(half - 1, nearest(row[i]! * inverse)));
      const weighted = importance[i]! * level;
      cross += weighted * row[i]!;
      square += weighted * level;
    }
    if (cross * cross > bestFit * square) {
      bestFit = (cross * cross) / square;
      bestInverse = inverse;
      bestScale = cross / square;
    }
  }
  for (let i = from; i < end; i++) levels[i] = Math.max(-half, Math.min(half - 1, nearest(row[i]! * bestInverse)));
  return bestScale;
}

function blocks(bits: 4 | 8): LossyFormat {
  const half = 1 << (bits - 1);
  const quantise = (row: Float32Array, importance: Float32Array) => {
    const scales = new Float32Array(Math.ceil(row.length / BLOCK));
    const levels = new Int8Array(scales.length * BLOCK);
    for (let block = 0; block < scales.length; block++)
      scales[block] = quantiseBlock(bits, row, importance, block * BLOCK, levels);
    return { scales, levels };
  };
  return {
    inputBlock: BLOCK,

    round(row, importance) {
      const { scales, levels } = quantise(row, importance);
      return row.map((_, i) => levels[i]! * scales[Math.floor(i / BLOCK)]!);
    },

    write(writer, name, matrix, importance = new Float32Array(matrix.columns).fill(1)) {
      const { rows, columns } = matrix;
      const count = Math.ceil(columns / BLOCK);
      const rowBytes = (count * BLOCK * bits) / 8;
      const allScales = new Float32Array(rows * count);
      function* pieces() {
        for (const { from, values } of piecesOf(matrix)) {
          const packed = new Uint8Array((values.length / columns) * rowBytes);
          forEachRow(values, columns, (row, index) => {
            const { scales, levels } = quantise(row, importance);
            allScales.set(scales, (from + index) * count);
            for (let i = 0; i < levels.length; i++) {
              packed[index * rowBytes + ((i * bits) >> 3)]! |= (levels[i]! + half) << ((i * bits) & 7);
            }
          });
          yield packed;
        }
      }
      writer.write(`${name}.weight`, 'uint8', [rows, count, rowBytes / count], pieces());
      writer.write(`${name}.scales`, 'float32', [rows, count], [allScales]);
    },
  };
}

export const block8 = blocks(8);
export const block4 = blocks(4);
