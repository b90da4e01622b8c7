import { piecesOf } from '../weights/matrix.js';
import type { Codec } from './format.js';

export const f32: Codec = {
  write(writer, name, matrix) {
    function* pieces() {
      for (const { values } of piecesOf(matrix)) yield values;
    }
    writer.write(`${name}.weight`, 'float32', [matrix.rows, matrix.columns], pieces());
  },
};
