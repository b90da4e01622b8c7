import { setImmediate } from 'node:timers/promises';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { FORMATS } from '../formats/index.js';
import { dot, mapRows } from './matrix.js';
import { type Linear, type Projection, projectionsOf } from './projections.js';
import type { Smoothing } from './smoothing.js';
import { type FormatName, type MatrixEntry, type StoredWeights, WeightWriter } from './weight-file.js';

export interface Treatment {
  readonly format: FormatName;
  readonly smoothing?: Smoothing;
}

/** How to store each projection. */
export type Recipe = (projection: Projection) => Treatment;

/** Writes a linear map, changed so that it gives the same outputs from smoothed inputs. */
function writeLinear(writer: WeightWriter, name: string, linear: Linear, { format, smoothing }: Treatment): void {
  const { shift, scale, importance } = smoothing ?? {};
  const bias = linear.bias?.slice() ?? (shift && new Float32Array(linear.matrix.rows));
  const matrix = mapRows(linear.matrix, (row, index) => {
    if (shift) bias![index]! += dot(row, shift);
    if (scale) for (let i = 0; i < row.length; i++) row[i]! *= scale[i]!;
  });
  FORMATS[format].write(writer, name, matrix, importance);
  writer.vector(`${name}.bias`, bias);
}

function writeProjection(writer: WeightWriter, projection: Projection, treatment: Treatment): void {
  const { name, norm, mean } = projection;
  const { shift, scale } = treatment.smoothing ?? {};
  if (norm) {
    writer.vector(
      `${name}.gain`,
      norm.gain.map((gain, i) => gain / (scale?.[i] ?? 1)),
    );
    writer.vector(
      `${name}.offset`,
      norm.offset?.map((offset, i) => (offset - (shift?.[i] ?? 0)) / (scale?.[i] ?? 1)),
    );
  } else {
    writer.vector(
      `${name}.smoothing`,
      scale?.map((factor) => 1 / factor),
    );
  }
  writeLinear(writer, name, projection, treatment);
  if (mean) {
    const matrix = { rows: 1, columns: mean.length, read: () => mean.slice() };
    writeLinear(writer, `${name}.mean`, { matrix, bias: undefined }, { ...treatment, format: 'f32' });
  }
}

/** Writes a checkpoint's weights into `folder`, one projection at a time. */
export async function convert(checkpoint: Checkpoint, folder: string, recipe: Recipe): Promise<StoredWeights> {
  const { layers, headSize } = checkpoint.architecture;
  const writer = new WeightWriter(folder);
  try {
    const matrices: Record<string, MatrixEntry> = {};
    for (const projection of projectionsOf(checkpoint)) {
      const treatment = recipe(projection);
      writeProjection(writer, projection, treatment);
      const { rows, columns } = projection.matrix;
      matrices[projection.name] = { format: treatment.format, rows, columns };
      // Lets the lock's timer run.
      await setImmediate();
    }
    for (const [layer, { headNorms = [] }] of layers.entries()) {
      for (const [index, module] of headNorms.entries()) {
        writer.vector(`${layer}.head_norm.${index}`, checkpoint.vector(`${module}.weight`, headSize));
      }
    }
    return writer.finish(matrices);
  } finally {
    writer.close();
  }
}
