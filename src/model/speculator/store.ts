import { FORMATS } from '../formats/index.js';
import { isQuantised, type Precision } from '../settings.js';
import { ensureFolder } from '../weights/store.js';
import { type FormatName, type MatrixEntry, type StoredWeights, WeightWriter } from '../weights/weight-file.js';
import type { Parts } from './design.js';

/** The quickest format suits layers that see standardised inputs. Others may meet `outliers`. */
export function formatFor(matrix: string, precision: Precision, outliers: boolean): FormatName {
  if (!isQuantised(precision)) return precision;
  if (precision === 'q4' && matrix !== 'head') return 'block4';
  return outliers ? 'block8' : 'int8';
}

/** A small model's weights in `folder`, converted first if need be. They need no calibration. */
export function ensureParts(
  folder: string,
  parts: () => Parts,
  formatOf: (matrix: string) => FormatName,
): Promise<StoredWeights> {
  return ensureFolder(folder, async (scratch) => {
    const writer = new WeightWriter(scratch);
    try {
      const { matrices, vectors } = parts();
      const entries: Record<string, MatrixEntry> = {};
      for (const [name, { matrix, bias }] of Object.entries(matrices)) {
        entries[name] = { format: formatOf(name), rows: matrix.rows, columns: matrix.columns };
        FORMATS[entries[name].format].write(writer, name, matrix);
        writer.vector(`${name}.bias`, bias);
      }
      for (const [name, values] of Object.entries(vectors)) writer.vector(name, values);
      writer.finish(entries);
    } finally {
      writer.close();
    }
  });
}
