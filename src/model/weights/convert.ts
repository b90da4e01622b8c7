// Converts a checkpoint's projections into an engine's file of weights, with any smoothing folded in.
import { setImmediate } from 'node:timers/promises';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import type { Codecs } from '../formats/format.js';
import type { EngineName } from '../settings.js';
import { dot, type Matrix, mapRows, pickColumns, selectRows } from './matrix.js';
import { type LinearWeights, type Projection, projectionsOf } from './projections.js';
import type { Smoothing } from './smoothing.js';
import { type MatrixEntry, type StoredWeights, WeightWriter } from './weight-file.js';

/** The engine that weights are written for, and the formats that it reads. Every engine has one called f32. */
export interface Encoding {
  readonly engine: EngineName;
  readonly codecs: Codecs;
}

/** How one projection is stored, which is also called its treatment. */
export interface MatrixStorage {
  readonly format: string;
  readonly smoothing?: Smoothing;
}

/** How to store a model: `treatmentOf` chooses the format and the smoothing of each projection. */
export interface ConversionRecipe extends Encoding {
  treatmentOf(projection: Projection): MatrixStorage;
  /** Whether the mean of the head's rows is stored apart from them. */
  readonly centresHead: boolean;
}

/**
 * The rows and columns of a projection that one shard has, by default all of them. If `unbiased`, it leaves out the
 * bias.
 */
interface Slice {
  readonly rows?: Int32Array;
  readonly columns?: Int32Array;
  readonly unbiased?: boolean;
}
/** Chooses one shard's slice of each projection. */
export type WeightSelection = (projection: string, whole: Matrix) => Slice;

const pick = (values: Float32Array | undefined, indexes: Int32Array | undefined) =>
  values && indexes ? Float32Array.from(indexes, (index) => values[index]!) : values;

/** Writes a linear map, changed so that it gives the same outputs from smoothed inputs. */
function writeLinear(
  writer: WeightWriter,
  codecs: Codecs,
  name: string,
  linear: LinearWeights,
  { format, smoothing }: MatrixStorage,
  { rows, columns, unbiased }: Slice = {},
): MatrixEntry {
  const { shift, scale, importance } = smoothing ?? {};
  const bias = linear.bias?.slice() ?? (shift && new Float32Array(linear.matrix.rows));
  const smooth = (row: Float32Array, index: number) => {
    if (shift) bias![index]! += dot(row, shift);
    if (scale) for (let i = 0; i < row.length; i++) row[i]! *= scale[i]!;
  };
  let matrix = shift || scale ? mapRows(linear.matrix, smooth) : linear.matrix;
  if (rows) matrix = selectRows(matrix, rows);
  if (columns) matrix = pickColumns(matrix, columns);
  const layout = codecs[format]!.write(writer, name, matrix, pick(importance, columns));
  writer.vector(`${name}.bias`, unbiased ? undefined : pick(bias, rows));
  return { format, rows: matrix.rows, columns: matrix.columns, ...layout };
}

function writeProjection(
  writer: WeightWriter,
  codecs: Codecs,
  projection: Projection,
  treatment: MatrixStorage,
  slice: Slice,
): Record<string, MatrixEntry> {
  const { name, norm, mean, router, outputScale, gains = {} } = projection;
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
      pick(scale, slice.columns)?.map((factor) => 1 / factor),
    );
  }
  const entries = { [name]: writeLinear(writer, codecs, name, projection, treatment, slice) };
  writer.vector(`${name}.output_scale`, pick(outputScale, slice.rows));
  for (const [gainName, gain] of Object.entries(gains)) writer.vector(gainName, gain);
  if (router) {
    const linear = { matrix: router, bias: undefined };
    entries[`${name}.router`] = writeLinear(writer, codecs, `${name}.router`, linear, { ...treatment, format: 'f32' });
  }
  if (mean) {
    const linear = { matrix: { rows: 1, columns: mean.length, read: () => mean.slice() }, bias: undefined };
    entries[`${name}.mean`] = writeLinear(writer, codecs, `${name}.mean`, linear, { ...treatment, format: 'f32' });
  }
  return entries;
}

/** Writes a checkpoint's weights into `folder`, one projection at a time. */
export async function convert(
  checkpoint: Checkpoint,
  folder: string,
  recipe: ConversionRecipe,
  select?: WeightSelection,
): Promise<StoredWeights> {
  const writer = new WeightWriter(folder, recipe.engine);
  try {
    const matrices: Record<string, MatrixEntry> = {};
    for (const projection of projectionsOf(checkpoint, recipe.centresHead)) {
      const { name, matrix } = projection;
      Object.assign(
        matrices,
        writeProjection(
          writer,
          recipe.codecs,
          projection,
          recipe.treatmentOf(projection),
          select?.(name, matrix) ?? {},
        ),
      );
      // Yield, so that the timer which keeps the folder's lock fresh can run.
      await setImmediate();
    }
    return writer.finish(matrices);
  } finally {
    writer.close();
  }
}
