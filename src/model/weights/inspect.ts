// Decides whether an entry of the cache of converted weights can be trusted.
import fs from 'node:fs';
import path from 'node:path';
import { messageOf } from '../../errors.js';
import { isWritable } from '../disk.js';
import { type Json, readJson, sizeOf } from '../files.js';
import { hasBrokenSeal } from '../sealed-json.js';
import { matchesChecksums } from './checksums.js';
import { damagedGraphs } from './graph-file.js';
import { MANIFEST_FILE, type Manifest, type StoredWeights, WEIGHTS_FILE, WEIGHTS_VERSIONS } from './weight-file.js';

/** The state of one entry of the cache. Both fields are absent if the entry has never been made. */
export interface CacheEntryCheck {
  /** The weights, if they can be used. */
  readonly weights?: StoredWeights;
  /** Why the weights cannot be used, as a clause that starts with a path. */
  readonly fault?: string;
}

function manifestIn(folder: string): Json | undefined {
  try {
    const stored = readJson(path.join(folder, MANIFEST_FILE));
    return stored && !hasBrokenSeal(stored) ? stored : undefined;
  } catch {
    return undefined;
  }
}

function faultOf(folder: string, manifest: Manifest): string | undefined {
  const { engine = 'onnx', version, bytes, checksums, checksum } = manifest;
  const file = path.join(folder, WEIGHTS_FILE);
  if (version !== WEIGHTS_VERSIONS[engine]) return `${folder} is of another version`;
  if (sizeOf(file) !== bytes) return `${file} is damaged: it has ${sizeOf(file)} bytes in place of ${bytes}`;
  // The first release wrote no checksums. Its entries are still used where they cannot be replaced.
  if (!checksums || !checksum) return isWritable(path.dirname(folder)) ? `${folder} has no checksums` : undefined;
  return matchesChecksums(file, checksums) ? undefined : `${file} is damaged: it does not match its checksum`;
}

export function inspectWeights(folder: string): CacheEntryCheck {
  if (!fs.existsSync(folder)) return {};
  const manifest = manifestIn(folder) as Manifest | undefined;
  if (!manifest) return { fault: `${path.join(folder, MANIFEST_FILE)} is damaged or missing` };
  try {
    const fault = faultOf(folder, manifest);
    return fault ? { fault } : { weights: { folder, manifest } };
  } catch (error) {
    return { fault: `${folder} is damaged: ${messageOf(error)}` };
  }
}

/** What loading this entry would have to make again, as clauses that each start with a path. */
export function faultsIn(folder: string): string[] {
  const { weights, fault } = inspectWeights(folder);
  if (weights) return damagedGraphs(folder).map((file) => `${file} is damaged`);
  return fault ? [fault] : [];
}
