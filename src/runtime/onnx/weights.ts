// A language model's weights for ONNX Runtime: whole, as a shard, or for another device than the CPU.
import fs from 'node:fs';
import path from 'node:path';
import type { Checkpoint } from '../../model/checkpoint/checkpoint.js';
import { withLock } from '../../model/lock.js';
import { isQuantised, type Precision, type Reporter } from '../../model/settings.js';
import { convert, type MatrixStorage, type WeightSelection } from '../../model/weights/convert.js';
import { inspectWeights } from '../../model/weights/inspect.js';
import { convertedBytes } from '../../model/weights/size.js';
import { ensureFolder, reportRebuild, withScratchFolder } from '../../model/weights/store.js';
import { readTreatments, TREATMENTS_FILE, writeTreatments } from '../../model/weights/treatments-file.js';
import type { StoredWeights } from '../../model/weights/weight-file.js';
import { weightsFolder } from '../../model/weights/weights-folder.js';
import { calibrate } from './calibration.js';
import { onnxRecipe, QUANTISERS } from './quantise.js';

/** The format that most matrices of each precision take. */
const USUAL_FORMATS: Record<Precision, string> = { f32: 'f32', gguf: 'f32', f16: 'f16', q8: 'int8', q4: 'block4' };

export interface ConversionSettings {
  readonly cacheDir: string;
  readonly threads: number;
  readonly reporter: Reporter;
}

async function build(
  checkpoint: Checkpoint,
  precision: Precision,
  folder: string,
  settings: ConversionSettings,
): Promise<void> {
  const { reporter, threads, cacheDir } = settings;
  const { name } = checkpoint.source;
  const convertPlainly = (into: string, format: string) => {
    reporter.info(`Converting ${name}…`);
    return convert(
      checkpoint,
      into,
      onnxRecipe(() => ({ format })),
    );
  };
  if (precision !== 'q8' && precision !== 'q4') {
    await convertPlainly(folder, USUAL_FORMATS[precision]);
    return;
  }
  // Quantising needs the model in f32. That is several times as large, so it is kept only if the cache has it already.
  await withScratchFolder(folder, async (scratch) => {
    const cached = inspectWeights(weightsFolder(cacheDir, 'onnx', checkpoint, 'f32')).weights;
    const reference = cached ?? (await convertPlainly(scratch, 'f32'));
    reporter.info(`Quantising ${name} to ${precision}…`);
    const calibration = await calibrate(checkpoint, reference, threads);
    const { treatments, divergence } = await QUANTISERS[precision](checkpoint, folder, calibration);
    writeTreatments(path.join(folder, TREATMENTS_FILE), treatments);
    reporter.info(`Its KL divergence from f32 is ${divergence.toFixed(4)} on its own text.`);
  });
}

/**
 * Estimates the disk space that a conversion takes. Quantising also needs the model in f32, unless the cache has it.
 */
function bytesToBuild(checkpoint: Checkpoint, precision: Precision, cacheDir: string): number {
  const bytes = convertedBytes(checkpoint, () => USUAL_FORMATS[precision]);
  if (!isQuantised(precision) || inspectWeights(weightsFolder(cacheDir, 'onnx', checkpoint, 'f32')).weights)
    return bytes;
  return bytes + convertedBytes(checkpoint, () => 'f32');
}

/**
 * Returns a checkpoint's cached weights, and converts them first if need be. In f32 and f16 that does not load ONNX
 * Runtime.
 */
export function ensureWeights(
  checkpoint: Checkpoint,
  precision: Precision,
  settings: ConversionSettings,
): Promise<StoredWeights> {
  const folder = weightsFolder(settings.cacheDir, 'onnx', checkpoint, precision);
  return ensureFolder(folder, {
    source: checkpoint.source,
    reporter: settings.reporter,
    bytes: () => bytesToBuild(checkpoint, precision, settings.cacheDir),
    write: (scratch) => build(checkpoint, precision, scratch, settings),
  });
}

/**
 * Reads how the whole model was quantised. If that file is missing or damaged, the model is quantised again in a
 * scratch folder to remake it.
 */
async function treatmentsOf(
  checkpoint: Checkpoint,
  precision: Precision,
  settings: ConversionSettings,
): Promise<Map<string, MatrixStorage>> {
  const { folder } = await ensureWeights(checkpoint, precision, settings);
  const file = path.join(folder, TREATMENTS_FILE);
  return withLock(folder, async () => {
    const cached = readTreatments(file);
    if (cached) return cached;
    reportRebuild(`${file} is damaged or missing`, settings.reporter);
    return withScratchFolder(folder, async (scratch) => {
      await build(checkpoint, precision, scratch, settings);
      fs.renameSync(path.join(scratch, TREATMENTS_FILE), file);
      return readTreatments(file)!;
    });
  });
}

export interface WeightVariant {
  readonly folder: string;
  /** The part of each projection to convert, if the weights are for one shard. */
  readonly select: WeightSelection | undefined;
  /** Whether every quantised matrix must have a scale for each block. */
  readonly blocksOnly: boolean;
}

/** Returns a shard's weights, or those for another device. Only quantising needs the whole model converted first. */
export function ensureVariant(
  checkpoint: Checkpoint,
  precision: Precision,
  settings: ConversionSettings,
  { folder, select, blocksOnly }: WeightVariant,
): Promise<StoredWeights> {
  const write = async (scratch: string): Promise<void> => {
    const plain = isQuantised(precision) ? undefined : { format: precision };
    const treatments = plain ? undefined : await treatmentsOf(checkpoint, precision, settings);
    settings.reporter.info(`Converting ${select ? 'a shard of ' : ''}${checkpoint.source.name}…`);
    const recipe = onnxRecipe(({ name }) => {
      const treatment = plain ?? treatments!.get(name)!;
      return blocksOnly && treatment.format === 'int8' ? { ...treatment, format: 'block8' } : treatment;
    });
    await convert(checkpoint, scratch, recipe, select);
  };
  return ensureFolder(folder, {
    source: checkpoint.source,
    reporter: settings.reporter,
    bytes: () => convertedBytes(checkpoint, () => USUAL_FORMATS[precision], select),
    write,
  });
}
