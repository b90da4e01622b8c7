import type { Reporter } from '../settings.js';
import type { Encoding } from '../weights/convert.js';
import { matrixBytes } from '../weights/size.js';
import { ensureFolder } from '../weights/store.js';
import { type MatrixEntry, type StoredWeights, WeightWriter } from '../weights/weight-file.js';
import type { NamedWeights } from './design.js';

/** Returns a small model's weights in `folder`, and converts them first if need be. They need no calibration. */
export function ensureParts(
  folder: string,
  parts: () => NamedWeights,
  { engine, codecs }: Encoding,
  formatOf: (matrix: string) => string,
  reporter: Reporter,
): Promise<StoredWeights> {
  const bytes = (): number =>
    Object.entries(parts().matrices).reduce(
      (sum, [name, { matrix }]) => sum + matrixBytes(formatOf(name), matrix.rows, matrix.columns),
      0,
    );
  const write = async (scratch: string): Promise<void> => {
    const writer = new WeightWriter(scratch, engine);
    try {
      const { matrices, vectors } = parts();
      const entries: Record<string, MatrixEntry> = {};
      for (const [name, { matrix, bias }] of Object.entries(matrices)) {
        entries[name] = { format: formatOf(name), rows: matrix.rows, columns: matrix.columns };
        codecs[entries[name].format]!.write(writer, name, matrix);
        writer.vector(`${name}.bias`, bias);
      }
      for (const [name, values] of Object.entries(vectors)) writer.vector(name, values);
      writer.finish(entries);
    } finally {
      writer.close();
    }
  };
  return ensureFolder(folder, { reporter, bytes, write });
}
