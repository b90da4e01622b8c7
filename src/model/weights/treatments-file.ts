// The file that records each projection's treatment, which is its format and smoothing. It is kept beside a quantised
// model's weights, so that shards are quantised as the whole was. It holds V8's serialisation of the map, and then the
// digest of that.
import fs from 'node:fs';
import v8 from 'node:v8';
import { MOVE_CACHE } from '../disk.js';
import { digest, writeAtomically } from '../files.js';
import type { MatrixStorage } from './convert.js';

export const TREATMENTS_FILE = 'treatments.bin';
const DIGEST_BYTES = digest('').length;

export function writeTreatments(file: string, treatments: Map<string, MatrixStorage>): void {
  const body = v8.serialize(treatments);
  writeAtomically(file, Buffer.concat([body, Buffer.from(digest(body))]), MOVE_CACHE);
}

/** Returns undefined if the file is missing or damaged, or is from a newer Node.js. */
export function readTreatments(file: string): Map<string, MatrixStorage> | undefined {
  try {
    const bytes = fs.readFileSync(file);
    const body = bytes.subarray(0, -DIGEST_BYTES);
    return digest(body) === bytes.subarray(-DIGEST_BYTES).toString() ? v8.deserialize(body) : undefined;
  } catch {
    return undefined;
  }
}
