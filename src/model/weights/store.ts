// The cache of converted weights. A folder appears in it only when it is whole.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import v8 from 'node:v8';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { writeAtomically } from '../files.js';
import { withLock } from '../lock.js';
import { isQuantised, type Precision, type Reporter } from '../settings.js';
import { calibrate } from './calibration.js';
import { convert, type Selection, type Treatment } from './convert.js';
import { QUANTISERS } from './quantise.js';
import { readWeights, type StoredWeights } from './weight-file.js';
import { weightsFolder } from './weights-folder.js';

/** Beside quantised weights: how each projection was treated, so that shards are quantised as the whole was. */
const TREATMENTS_FILE = 'treatments.bin';

export interface Conversion {
  readonly cacheDir: string;
  readonly threads: number;
  readonly reporter: Reporter;
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code !== 'ESRCH';
  }
}

/** A new folder to build in. Those that killed processes on this host left behind are removed. */
function scratchFolder(folder: string): string {
  const [parent, prefix] = [path.dirname(folder), `partial-${os.hostname()}-`];
  for (const name of fs.readdirSync(parent)) {
    if (!name.startsWith(prefix) || isRunning(Number.parseInt(name.slice(prefix.length), 10))) continue;
    fs.rmSync(path.join(parent, name), { recursive: true, force: true });
  }
  const scratch = fs.mkdtempSync(path.join(parent, `${prefix}${process.pid}-`));
  fs.chmodSync(scratch, fs.statSync(parent).mode);
  return scratch;
}

async function build(
  checkpoint: Checkpoint,
  precision: Precision,
  folder: string,
  conversion: Conversion,
): Promise<void> {
  const { reporter, threads } = conversion;
  const { name } = checkpoint.source;
  if (!isQuantised(precision)) {
    reporter.info(`Converting ${name}…`);
    await convert(checkpoint, folder, () => ({ format: precision }));
    return;
  }
  const reference = await ensureWeights(checkpoint, 'f32', conversion);
  reporter.info(`Quantising ${name} to ${precision}…`);
  const { treatments, divergence } = await QUANTISERS[precision](
    checkpoint,
    folder,
    await calibrate(checkpoint, reference, threads),
  );
  writeAtomically(path.join(folder, TREATMENTS_FILE), v8.serialize(treatments));
  reporter.info(`Its KL divergence from f32 is ${divergence.toFixed(4)} on its own text.`);
}

/** The weights in `folder`. If they are missing or damaged, `write` first makes them in the folder that it is given. */
export async function ensureFolder(
  folder: string,
  write: (scratch: string) => Promise<unknown>,
): Promise<StoredWeights> {
  const convertOnce = async () => {
    if (readWeights(folder)) return;
    const scratch = scratchFolder(folder);
    try {
      await write(scratch);
      if (readWeights(folder)) return;
      fs.rmSync(folder, { recursive: true, force: true });
      fs.renameSync(scratch, folder);
    } finally {
      fs.rmSync(scratch, { recursive: true, force: true });
    }
  };
  return readWeights(folder) ?? withLock(folder, convertOnce).then(() => readWeights(folder)!);
}

/** A checkpoint's cached weights, converted first if need be. */
export function ensureWeights(
  checkpoint: Checkpoint,
  precision: Precision,
  conversion: Conversion,
): Promise<StoredWeights> {
  const folder = weightsFolder(conversion.cacheDir, checkpoint, precision);
  return ensureFolder(folder, (scratch) => build(checkpoint, precision, scratch, conversion));
}

/** Weights that were cached without theirs are quantised once more, aside. */
async function treatmentsOf(
  checkpoint: Checkpoint,
  precision: Precision,
  conversion: Conversion,
): Promise<Map<string, Treatment>> {
  const { folder } = await ensureWeights(checkpoint, precision, conversion);
  const file = path.join(folder, TREATMENTS_FILE);
  const read = (): Map<string, Treatment> => v8.deserialize(fs.readFileSync(file));
  return withLock(folder, async () => {
    try {
      return read();
    } catch {
      const scratch = scratchFolder(folder);
      try {
        await build(checkpoint, precision, scratch, conversion);
        fs.renameSync(path.join(scratch, TREATMENTS_FILE), file);
        return read();
      } finally {
        fs.rmSync(scratch, { recursive: true, force: true });
      }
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
  conversion: Conversion,
  { folder, select, blocksOnly }: Variant,
): Promise<StoredWeights> {
  return ensureFolder(folder, async (scratch) => {
    const plain = isQuantised(precision) ? undefined : { format: precision };
    const treatments = plain ? undefined : await treatmentsOf(checkpoint, precision, conversion);
    conversion.reporter.info(`Converting ${select ? 'a shard of ' : ''}${checkpoint.source.name}…`);
    const recipe = ({ name }: { name: string }): Treatment => {
      const treatment = plain ?? treatments!.get(name)!;
      return blocksOnly && treatment.format === 'int8' ? { ...treatment, format: 'block8' } : treatment;
    };
    await convert(checkpoint, scratch, recipe, select);
  });
}
