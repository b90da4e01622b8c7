// Finds the models that we could run in the hub's cache, which other programs fill too.
import fs from 'node:fs';
import path from 'node:path';
import { withCheckpoint } from '../checkpoint/checkpoint.js';
import { rootOf, snapshotsOf } from '../checkpoint/hub-repository.js';
import { ADAPTER_CONFIG } from '../checkpoint/lora.js';
import { readArchitecture } from '../families/index.js';
import { foldersIn } from '../files.js';
import { modelFilesAmong, namesUnder, tagOf } from '../gguf/hub.js';
import { partsOf } from '../gguf/view.js';
import type { HubSettings } from '../settings.js';
import { isSpeculator } from '../speculator/layout.js';

export interface Download {
  readonly name: string;
  /** What to remove to be rid of it. */
  readonly paths: readonly string[];
  /** Those of its commits' checkpoints. They name the weights that were converted before there were records. */
  readonly fingerprints: readonly string[];
}

function attempt<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}

/** A snapshot's file, and the blob that it links to if it does. */
function withBlob(file: string): string[] {
  const link = attempt(() => fs.readlinkSync(file));
  const blob = link && path.resolve(path.dirname(file), link);
  return blob && path.basename(path.dirname(blob)) === 'blobs' ? [file, blob] : [file];
}

/** Each mix of types in a repository is a model of its own. */
function ggufDownloads(id: string, snapshots: readonly string[]): Download[] {
  const byName = new Map<string, string[]>();
  for (const folder of snapshots) {
    for (const first of modelFilesAmong(namesUnder(folder))) {
      const name = `${id}:${tagOf(first)}`;
      byName.set(name, [...(byName.get(name) ?? []), ...partsOf(path.join(folder, first)).flatMap(withBlob)]);
    }
  }
  return [...byName].map(([name, paths]) => ({ name, paths: [...new Set(paths)], fingerprints: [] }));
}

function downloadsOf(hub: HubSettings, id: string): Download[] {
  const snapshots = snapshotsOf(hub, id);
  const sources = snapshots.map((folder) => ({ name: id, folder }));
  const gguf = ggufDownloads(id, snapshots);
  const isOurs = sources.some(
    (source) =>
      attempt(() => isSpeculator(source) || readArchitecture(source)) ||
      fs.existsSync(path.join(source.folder, ADAPTER_CONFIG)),
  );
  if (!isOurs) return gguf.length === 1 ? [{ ...gguf[0]!, paths: [rootOf(hub, id)] }] : gguf;
  const fingerprints = sources.flatMap(
    (source) => attempt(() => withCheckpoint(source, ({ fingerprint }) => fingerprint)) ?? [],
  );
  return [{ name: id, paths: [rootOf(hub, id)], fingerprints }, ...gguf];
}

export function listDownloads(hub: HubSettings): Download[] {
  const ids = foldersIn(hub.cacheDir).flatMap((name) => /^models--(.+)/.exec(name)?.[1]?.replace('--', '/') ?? []);
  return ids.flatMap((id) => downloadsOf(hub, id));
}
