// The hub's cache names a large file for its SHA-256, so damage to downloaded weights can be found without the hub.
import fs from 'node:fs';
import path from 'node:path';
import { CheckRecord } from '../check-record.js';
import { damaged, sha256Of } from '../files.js';
import { type ModelSource, weightNames } from './layout.js';

/** The folder for check records, which we add to a repository of the hub's cache, beside `blobs`. */
const RECORDS = '.outrider-checked';

export const isSha256 = (name: string): boolean => /^[0-9a-f]{64}$/.test(name);

/**
 * The blob that a snapshot's file links to, if it is named for a SHA-256. Only one link is followed, since a blob may
 * itself link into a store that names files by another hash.
 */
function blobOf(file: string): string | undefined {
  if (!fs.existsSync(file) || !fs.lstatSync(file).isSymbolicLink()) return undefined;
  const blob = path.resolve(fs.realpathSync(path.dirname(file)), fs.readlinkSync(file));
  return path.basename(path.dirname(blob)) === 'blobs' && isSha256(path.basename(blob)) ? blob : undefined;
}

function recordOf(blob: string): CheckRecord {
  const sha256 = path.basename(blob);
  return new CheckRecord(blob, path.join(blob, '..', '..', RECORDS, sha256), sha256);
}

/** Spares the next start a full check of a blob that has just been downloaded and checked. */
export function markChecked(blob: string): void {
  if (isSha256(path.basename(blob))) recordOf(blob).save();
}

/**
 * Whether a blob differs from the SHA-256 that names it. It is read only if it has been touched since its last check.
 */
export async function isDamagedBlob(blob: string): Promise<boolean> {
  if (!isSha256(path.basename(blob))) return false;
  const record = recordOf(blob);
  if (record.isCurrent) return false;
  if ((await sha256Of(blob)) !== path.basename(blob)) return true;
  record.save();
  return false;
}

/** As `isDamagedBlob`, for a file of a snapshot. Any other file has no checksum, and passes. */
export async function isDamagedDownload(file: string): Promise<boolean> {
  const blob = blobOf(file);
  return blob !== undefined && isDamagedBlob(blob);
}

/** Throws if any of a model's weights came from the hub and have been damaged since. */
export async function checkDownloadedWeights({ folder }: ModelSource): Promise<void> {
  for (const file of weightNames(folder).map((name) => path.join(folder, name))) {
    if (await isDamagedDownload(file))
      throw damaged(file, `it does not match its SHA-256; delete ${blobOf(file)}, and download the model again`);
  }
}
