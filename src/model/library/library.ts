// The models on this machine, over both caches: the hub's, which has downloads, and ours, which has what was made from them.
import fs from 'node:fs';
import path from 'node:path';
import type { HubSettings } from '../settings.js';
import { listDownloads } from './downloads.js';
import { cacheEntries, pathsFor, readRecords } from './records.js';

/** Releases before there were records left weights that nothing names until they are next used. */
const UNKNOWN = 'unknown';

export interface LibraryModel {
  /** A hub id or a path. Converted weights whose model is not known are listed together, as `UNKNOWN`. */
  readonly name: string;
  readonly precisions: Set<string>;
  readonly downloaded: string[];
  readonly converted: string[];
  lastUse: Date | undefined;
}

/** The bytes of these files and folders. A file counts once, however many links lead to it. */
export function bytesAt(paths: readonly string[], seen = new Set<string>()): number {
  let bytes = 0;
  for (const each of paths) {
    const found = fs.statSync(each, { throwIfNoEntry: false });
    if (!found || seen.has(fs.realpathSync(each))) continue;
    seen.add(fs.realpathSync(each));
    bytes += found.isDirectory()
      ? bytesAt(
          fs.readdirSync(each).map((name) => path.join(each, name)),
          seen,
        )
      : found.size;
  }
  return bytes;
}

/** Lists the models, with the one that was used last first. */
export function readLibrary(hub: HubSettings): LibraryModel[] {
  const cacheDir = hub.ownCacheDir;
  const models = new Map<string, LibraryModel>();
  const modelNamed = (name: string) => {
    if (!models.has(name))
      models.set(name, { name, precisions: new Set(), downloaded: [], converted: [], lastUse: undefined });
    return models.get(name)!;
  };
  const downloads = listDownloads(hub);
  for (const { name, paths } of downloads) modelNamed(name).downloaded.push(...paths);
  const records = readRecords(cacheDir);
  const entries = cacheEntries(cacheDir);
  for (const fingerprint of new Set([...records.keys(), ...entries.map((entry) => entry.fingerprint)])) {
    const record = records.get(fingerprint);
    const own = entries.filter((entry) => entry.fingerprint === fingerprint);
    const model = modelNamed(
      record?.model ?? downloads.find((each) => each.fingerprints.includes(fingerprint))?.name ?? UNKNOWN,
    );
    model.converted.push(...pathsFor(cacheDir, fingerprint));
    // A trained drafter has a precision of its own, and goes with its target.
    if (!record || record.folder) for (const { precision } of own) model.precisions.add(precision);
    if (record && record.lastUse > (model.lastUse ?? 0)) model.lastUse = record.lastUse;
  }
  return [...models.values()].sort(
    (a, b) => Number(b.lastUse ?? 0) - Number(a.lastUse ?? 0) || a.name.localeCompare(b.name),
  );
}

/** The paths in our cache of all that was made from a model or an adapter. */
export function pathsMadeFrom(name: string, library: readonly LibraryModel[], cacheDir: string): string[] {
  const asDrafter = [...readRecords(cacheDir)].filter(([, { madeFrom }]) => madeFrom.includes(name));
  const own = library.find((model) => model.name === name)?.converted ?? [];
  return [...new Set([...own, ...asDrafter.flatMap(([fingerprint]) => pathsFor(cacheDir, fingerprint))])];
}
