import { piecesOf } from '../weights/matrix.js';
import type { MatrixFormat } from './format.js';

export const f32: MatrixFormat = {
  write(writer, name, matrix) {
    function* pieces() {
      for (const { values } of piecesOf(matrix)) yield values;
    }
    writer.write(`${name}.weight`, 'float32', [matrix.rows, matrix.columns], pieces());
  },

  multiply: (graph, x, name) =>
    graph.op('Gemm', [x, graph.weight(`${name}.weight`), graph.weight(`${name}.bias`)], { transB: 1 }),
};
