// ARC-Decode's constants for one model, as JSON. This loads no runtime.
import fs from 'node:fs';
import path from 'node:path';
import { z } from 'zod';
import type { ShiftConstants } from '../../decoding/acceptance/shift-bound.js';
import { invalid, OutriderError } from '../../errors.js';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { valuesIdentity } from '../checkpoint/identity.js';
import { damaged, parseJsonObject, readUserFile, writeAtomically } from '../files.js';

const FORMAT = 'outrider-calibration';
/** Every earlier version must go on loading. */
const VERSION = 1;

/** What the model writes after each prompt, by default. */
export const CALIBRATION_TOKENS = 32;

const size = z.number().min(0);
const FIELDS = z.object({
  target: z.object({ name: z.string(), identity: z.string() }),
  embedding_scale: size,
  margin_scale: size,
  quantile: size,
  whitening: z.array(size),
});

export interface CalibrationSpec {
  readonly file: string;
  /** Whether it is to be made if it is missing. */
  readonly automatic: boolean;
}

/** The one that is used unless another is named. */
export function cachedCalibration(cacheDir: string, target: Checkpoint): string {
  return path.join(cacheDir, 'calibrations', `${valuesIdentity(target)}.json`);
}

export const isMissing = ({ file, automatic }: CalibrationSpec): boolean => automatic && !fs.existsSync(file);

export function isCalibration(file: string): boolean {
  try {
    return parseJsonObject(readUserFile(file), file).format === FORMAT;
  } catch {
    return false;
  }
}

/** `record` says how it was made, and is not read back. */
export function writeCalibration(file: string, target: Checkpoint, constants: ShiftConstants, record: object): void {
  const { embeddingScale, marginScale, quantile, whitening } = constants;
  const fields: z.infer<typeof FIELDS> = {
    target: { name: target.source.name, identity: valuesIdentity(target) },
    ...{ embedding_scale: embeddingScale, margin_scale: marginScale, quantile, whitening: [...whitening] },
  };
  writeAtomically(file, `${JSON.stringify({ format: FORMAT, version: VERSION, record, ...fields })}\n`);
}

export function readCalibration(file: string, target: Checkpoint): ShiftConstants {
  const stored = parseJsonObject(readUserFile(file), file);
  if (stored.format !== FORMAT) throw invalid(`${file} is not a calibration; make one with outrider calibrate`);
  if (stored.version !== VERSION) {
    const problem = `is of version ${stored.version}, and this Outrider reads up to ${VERSION}`;
    throw new OutriderError('UNIMPLEMENTED', `calibration ${file} ${problem}; upgrade it`);
  }
  const { data } = FIELDS.safeParse(stored);
  if (!data) throw damaged(file, 'its constants are malformed');
  if (data.target.identity !== valuesIdentity(target) || data.whitening.length !== target.architecture.hiddenSize) {
    const problem = `calibration ${file} was made for ${data.target.name}, and ${target.source.name} has other weights`;
    throw new OutriderError('FAILED_PRECONDITION', `${problem}; make one for it with outrider calibrate`);
  }
  const { embedding_scale: embeddingScale, margin_scale: marginScale, quantile, whitening } = data;
  return { embeddingScale, marginScale, quantile, whitening };
}
