// A language model's weights for ONNX Runtime: whole, as a shard, or for another device than the CPU.
import fs from 'node:fs';
import path from 'node:path';
import v8 from 'node:v8';
import type { Checkpoint } from '../../model/checkpoint/checkpoint.js';
import { writeAtomically } from '../../model/files.js';
import { withLock } from '../../model/lock.js';
import { isQuantised, type Precision, type Reporter } from '../../model/settings.js';
import { convert, type Selection, type Treatment } from '../../model/weights/convert.js';
import { ensureFolder, withScratchFolder } from '../../model/weights/store.js';
import type { StoredWeights } from '../../model/weights/weight-file.js';
import { weightsFolder } from '../../model/weights/weights-folder.js';
import { calibrate } from './calibration.js';
import { onnxRecipe, QUANTISERS } from './quantise.js';

/** Beside quantised weights: how each projection was treated, so that shards are quantised as the whole was. */
const TREATMENTS_FILE = 'treatments.bin';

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
  const { reporter, threads } = settings;
  const { name } = checkpoint.source;
  if (!isQuantised(precision)) {
    reporter.info(`Converting ${name}…`);
    await convert(
      checkpoint,
      folder,
      onnxRecipe(() => ({ format: precision })),
    );
    return;
  }
  const reference = await ensureWeights(checkpoint, 'f32', settings);
  reporter.info(`Quantising ${name} to ${precision}…`);
  const calibration = await calibrate(checkpoint, reference, threads);
  const { treatments, divergence } = await QUANTISERS[precision](checkpoint, folder, calibration);
  writeAtomically(path.join(folder, TREATMENTS_FILE), v8.serialize(treatments));
  reporter.info(`Its KL divergence from f32 is ${divergence.toFixed(4)} on its own text.`);
}

/** A checkpoint's cached weights, converted first if need be. In f32 and f16 that loads no runtime. */
export function ensureWeights(
  checkpoint: Checkpoint,
  precision: Precision,
  settings: ConversionSettings,
): Promise<StoredWeights> {
  const folder = weightsFolder(settings.cacheDir, 'onnx', checkpoint, precision);
  return ensureFolder(folder, (scratch) => build(checkpoint, precision, scratch, settings));
}

/** Weights that were cached without theirs are quantised once more, aside. */
async function treatmentsOf(
  checkpoint: Checkpoint,
  precision: Precision,
  settings: ConversionSettings,
): Promise<Map<string, Treatment>> {
  const { folder } = await ensureWeights(checkpoint, precision, settings);
  const file = path.join(folder, TREATMENTS_FILE);
  const read = (): Map<string, Treatment> => v8.deserialize(fs.readFileSync(file));
  return withLock(folder, async () => {
    try {
      return read();
    } catch {
      return withScratchFolder(folder, async (scratch) => {
        await build(checkpoint, precision, scratch, settings);
        fs.renameSync(path.join(scratch, TREATMENTS_FILE), file);
        return read();
      });
    }
  });
}

export interface Variant {
  readonly folder: string;
  /** For a shard. */
  readonly select: Selection | undefined;
  /** Whether every quantised matrix must have a scale for each block. */
  readonly blocksOnly: boolean;
}

/** A shard's weights, or those for another device. Only quantising needs the whole model converted first. */
export function ensureVariant(
  checkpoint: Checkpoint,
  precision: Precision,
  settings: ConversionSettings,
  { folder, select, blocksOnly }: Variant,
): Promise<StoredWeights> {
  return ensureFolder(folder, async (scratch) => {
    const plain = isQuantised(precision) ? undefined : { format: precision };
    const treatments = plain ? undefined : await treatmentsOf(checkpoint, precision, settings);
    settings.reporter.info(`Converting ${select ? 'a shard of ' : ''}${checkpoint.source.name}…`);
    const recipe = onnxRecipe(({ name }) => {
      const treatment = plain ?? treatments!.get(name)!;
      return blocksOnly && treatment.format === 'int8' ? { ...treatment, format: 'block8' } : treatment;
    });
    await convert(checkpoint, scratch, recipe, select);
  });
}
