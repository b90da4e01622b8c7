// Reads and writes the JSON file of ARC-Decode's constants for one model. Importing this file loads no engine.
import path from 'node:path';
import { z } from 'zod';
import { FITS, type Fit, type ShiftConstants } from '../../decoding/acceptance/shift-bound.js';
import { OutriderError } from '../../errors.js';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { valuesIdentity } from '../checkpoint/identity.js';
import { readJson } from '../files.js';
import { hasBrokenSeal } from '../sealed-json.js';
import { readVersioned, type StoredFormat, writeVersioned } from '../versioned-json.js';

export const CALIBRATION_FORMAT: StoredFormat = {
  name: 'outrider-calibration',
  version: 1,
  noun: 'calibration',
  command: 'calibrate',
};

/** How many tokens the model writes after each calibration prompt, by default. */
export const CALIBRATION_TOKENS = 32;

const size = z.number().min(0);
const FIELDS = z.object({
  target: z.object({ name: z.string(), identity: z.string() }),
  embedding_scale: size,
  margin_scale: size,
  quantile: size,
  whitening: z.array(size),
  /** The first release left this out, and fitted to all pairs. It reads newer files too, so the version is still 1. */
  fit: z.enum(FITS).optional(),
});

export interface ArcCalibration extends ShiftConstants {
  /** Undefined in a file of the first release. */
  readonly fit?: Fit | undefined;
}

export interface CalibrationSpec {
  readonly file: string;
  /** Whether to calibrate the model when the file is missing or damaged. */
  readonly automatic: boolean;
}

/** The path of the target's calibration in the cache, which is used unless the user names another. */
export function cachedCalibration(cacheDir: string, target: Checkpoint): string {
  // The first release calibrated such a model without its stored head.
  const suffix = target.storesTiedHead ? '-stored-head' : '';
  return path.join(cacheDir, 'calibrations', `${valuesIdentity(target)}${suffix}.json`);
}

/** Whether the calibration is the cache's own, and is missing or damaged. A file that the user names may be edited. */
export function needsCalibrating({ file, automatic }: CalibrationSpec): boolean {
  if (!automatic) return false;
  try {
    readVersioned(file, CALIBRATION_FORMAT, FIELDS);
    return hasBrokenSeal(readJson(file)!);
  } catch {
    return true;
  }
}

/** Writes a calibration. `record` says how it was made, and is not read back. */
export function writeCalibration(file: string, target: Checkpoint, constants: ArcCalibration, record: object): void {
  const { embeddingScale, marginScale, quantile, whitening, fit } = constants;
  const fields: z.infer<typeof FIELDS> = {
    target: { name: target.source.name, identity: valuesIdentity(target) },
    embedding_scale: embeddingScale,
    margin_scale: marginScale,
    quantile,
    fit,
    whitening: [...whitening],
  };
  writeVersioned(file, CALIBRATION_FORMAT, { record, ...fields });
}

export function readCalibration(file: string, target: Checkpoint): ArcCalibration {
  const data = readVersioned(file, CALIBRATION_FORMAT, FIELDS);
  if (data.target.identity !== valuesIdentity(target) || data.whitening.length !== target.architecture.hiddenSize) {
    const problem = `calibration ${file} was made for ${data.target.name}, and ${target.source.name} has other weights`;
    throw new OutriderError('FAILED_PRECONDITION', `${problem}; make one for it with outrider calibrate`);
  }
  const { embedding_scale: embeddingScale, margin_scale: marginScale, quantile, whitening, fit } = data;
  return { embeddingScale, marginScale, quantile, whitening, fit };
}
