// Loads the drafters that `chooseDrafters` planned. They hold their files open for as long as the process lives.
import { Checkpoint } from '../../model/checkpoint/checkpoint.js';
import { CPU } from '../../model/device.js';
import { SILENT } from '../../model/settings.js';
import { Speculator } from '../../model/speculator/speculator.js';
import { loadWithAddOns } from '../../runner/add-ons.js';
import { openEngine } from '../../runtime/engines.js';
import { DraftModel } from '../../runtime/speculators/draft-model.js';
import { readCorpus } from '../corpus/corpus-file.js';
import type { Drafter } from '../drafter.js';
import type { DrafterResources, DrafterSpec, TrainedSpec } from '../drafters/drafter-kind.js';
import { DRAFTER_KINDS } from '../drafters/index.js';
import type { DeferredDrafter } from '../loop/drafter-set.js';
import type { DraftingSpec } from './choose-drafters.js';

async function loadDraftModel({ source, precision, target, engine, threads }: TrainedSpec): Promise<DraftModel> {
  const speculator = new Speculator(source, new Checkpoint(target.source));
  return DraftModel.load(speculator, { engine, threads, precision, cacheDir: target.cacheDir });
}

/** Opens what one process's drafters share. `onShardLost` is called if a drafter's model loses one of its shards. */
export async function openResources(
  { context, engine, device = CPU, corpus, memoryBytes = 0 }: Omit<DraftingSpec, 'drafters'>,
  onShardLost: (error: unknown) => void = () => {},
): Promise<DrafterResources> {
  // This refuses a device that does not work, and gives a drafter with no model the native kernels for its rankings.
  await openEngine({ engine, device, threads: 1 });
  const objects = new Map<string, unknown>();
  const draftModels = new Map<string, Promise<DraftModel>>();
  return {
    ...context,
    corpus: corpus === undefined ? undefined : readCorpus(corpus),
    memoryBytes,
    async loadRunner(spec) {
      const loaded = await loadWithAddOns(spec, SILENT, { shardProcesses: true });
      loaded.runner.leader?.failed.catch(onShardLost);
      return loaded;
    },
    loadDraftModel(spec) {
      const key = `${spec.precision} ${spec.source.folder}`;
      const loading = draftModels.get(key)?.then((first) => first.twin()) ?? loadDraftModel(spec);
      draftModels.set(key, loading);
      return loading;
    },
    shared<T>(key: string, make: () => T): T {
      if (!objects.has(key)) objects.set(key, make());
      return objects.get(key) as T;
    },
  };
}

export async function loadDrafter(spec: DrafterSpec, resources: DrafterResources): Promise<Drafter> {
  return DRAFTER_KINDS[spec.kind]!.load(spec, resources);
}

/** Loads a draft worker's drafters. Those that draft only on request are left to be loaded when one names them. */
export async function loadDrafters(
  spec: DraftingSpec,
  onShardLost?: (error: unknown) => void,
): Promise<(Drafter | DeferredDrafter)[]> {
  const resources = await openResources(spec, onShardLost);
  return Promise.all(
    spec.drafters.map(async (drafter) => {
      const load = () => loadDrafter(drafter, resources);
      return drafter.onRequest ? { name: drafter.name, load } : load();
    }),
  );
}
