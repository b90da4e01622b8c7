// Half precision, for GPUs. The products take 16 bits, and everything between them stays in f32.
import { piecesOf } from '../weights/matrix.js';
import type { Codec } from './format.js';

/** The bits of the largest finite f16. */
const LARGEST = 0x7bff;
/** The bits of the smallest normal f16, as an f32. */
const SMALLEST_NORMAL = 0x38800000;

/** Rounds to the nearest, ties to even. What is too large becomes the largest finite value. */
export function toHalves(values: Float32Array): Uint16Array {
  const bits = new Uint32Array(values.buffer, values.byteOffset, values.length);
  const halves = new Uint16Array(values.length);
  for (let i = 0; i < halves.length; i++) {
    const size = bits[i]! & 0x7fffffff;
    const half =
      size < SMALLEST_NORMAL
        ? Math.fround(Math.abs(values[i]!) * 2 ** 24 + 2 ** 23) - 2 ** 23
        : Math.min(LARGEST, (size - 0x38000000 + 0xfff + ((size >>> 13) & 1)) >>> 13);
    halves[i] = ((bits[i]! >>> 16) & 0x8000) | half;
  }
  return halves;
}

export const f16: Codec = {
  write(writer, name, matrix) {
    function* pieces() {
      for (const { values } of piecesOf(matrix)) yield toHalves(values);
    }
    writer.write(`${name}.weight`, 'float16', [matrix.rows, matrix.columns], pieces());
  },
};
