// Makes views, which view-index.ts describes.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { isWritable, MOVE_CACHE } from '../disk.js';
import { digest, readJson, userFileError, writeAtomically } from '../files.js';
import { withLock } from '../lock.js';
import { hasBrokenSeal, seal } from '../sealed-json.js';
import { VIEW_INDEX, VIEW_VERSION, type ViewIndex } from './view-index.js';

/** The folder in our cache that has the views. */
export const VIEWS = 'views';

export interface ViewContents extends Omit<ViewIndex, 'weights'> {
  /** The small files, by their names. */
  readonly files: Readonly<Record<string, string | Uint8Array>>;
}

function identityOf(file: string): unknown[] {
  try {
    const { size, mtimeMs } = fs.statSync(file);
    return [file, size, mtimeMs];
  } catch (error) {
    throw userFileError(file, error);
  }
}

function isWhole(folder: string): boolean {
  try {
    const index = readJson(path.join(folder, VIEW_INDEX));
    if (!index || hasBrokenSeal(index)) return false;
    return Object.entries(index.digests as object).every(
      ([name, sum]) => digest(fs.readFileSync(path.join(folder, name))) === sum,
    );
  } catch {
    return false;
  }
}

/**
 * Returns the folder of the view of these weights, and makes it first if it is missing or damaged. There is another view
 * whenever one of the `weights` or of the `otherSources` has changed. Both are absolute paths.
 */
export async function ensureView(
  cacheDir: string,
  weights: readonly string[],
  otherSources: readonly string[],
  make: () => Promise<ViewContents>,
): Promise<string> {
  const identities = [...weights, ...otherSources].map(identityOf);
  const folderIn = (cache: string) =>
    path.join(cache, VIEWS, digest(JSON.stringify([VIEW_VERSION, cache, identities])));
  if (isWhole(folderIn(cacheDir))) return folderIn(cacheDir);
  // A coordinator converts nothing, and so may have been given no cache that it can write.
  const folder = isWritable(cacheDir)
    ? folderIn(cacheDir)
    : folderIn(fs.mkdtempSync(path.join(os.tmpdir(), 'outrider-')));
  const write = async () => {
    if (isWhole(folder)) return;
    const { files, ...contents } = await make();
    for (const [name, data] of Object.entries(files)) writeAtomically(path.join(folder, name), data, MOVE_CACHE);
    const digests = Object.fromEntries(Object.entries(files).map(([name, data]) => [name, digest(data)]));
    const index = {
      version: VIEW_VERSION,
      weights: weights.map((file) => path.relative(folder, file)),
      ...contents,
      digests,
    };
    writeAtomically(path.join(folder, VIEW_INDEX), JSON.stringify(seal(index)), MOVE_CACHE);
  };
  await withLock(folder, write, MOVE_CACHE);
  return folder;
}
