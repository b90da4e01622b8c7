// The small files that users keep: JSON that names its format and version. Every earlier version must go on loading.
import fs from 'node:fs';
import type { z } from 'zod';
import { invalid, OutriderError } from '../errors.js';
import { damaged, parseJsonObject, readUserFile, showValue, writeAtomically } from './files.js';
import { seal } from './sealed-json.js';

export interface StoredFormat {
  readonly name: string;
  readonly version: number;
  /** What error messages call such a file. */
  readonly noun: string;
  readonly command: string;
}

export function writeVersioned(file: string, { name, version }: StoredFormat, fields: object): void {
  writeAtomically(file, `${JSON.stringify(seal({ format: name, version, ...fields }))}\n`);
}

export function readVersioned<T>(
  file: string,
  { name, version, noun, command }: StoredFormat,
  schema: z.ZodType<T>,
): T {
  const stored = parseJsonObject(readUserFile(file), file);
  if (stored.format !== name) throw invalid(`${file} is not a ${noun}; make one with outrider ${command}`);
  if (typeof stored.version !== 'number') throw damaged(file, `its version is ${showValue(stored.version)}`);
  if (stored.version !== version) {
    const problem = `is of version ${stored.version}, and this Outrider reads up to ${version}`;
    throw new OutriderError('UNIMPLEMENTED', `${noun} ${file} ${problem}; upgrade it`);
  }
  const { data } = schema.safeParse(stored);
  if (!data) throw damaged(file, 'its fields are malformed');
  return data;
}

/** Throws if `--out` names an existing file of another format, so that nothing else of the user's is overwritten. */
export function checkOutputFile(file: string, { name, noun }: StoredFormat): void {
  try {
    if (!fs.existsSync(file) || parseJsonObject(readUserFile(file), file).format === name) return;
  } catch {
    // A file that cannot be read is refused below too.
  }
  throw invalid(`${file} exists and is not a ${noun}; give another --out`);
}
