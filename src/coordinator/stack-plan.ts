import path from 'node:path';
import { chooseDrafters, type DraftingSpec, speculatorsOf } from '../drafting/drafter-spec.js';
import { findSpeculator, shippedFor } from '../drafting/find-speculator.js';
import { modelIdentity, weightsIdentity } from '../model/checkpoint/identity.js';
import type { ModelSource } from '../model/checkpoint/layout.js';
import { resolveModel } from '../model/checkpoint/resolve.js';
import { isPrepared, type KvLimits, type RunnerSpec } from '../model/runner-spec.js';
import type { Reporter } from '../model/settings.js';
import { defaultCacheDir, defaultKvCacheBytes, defaultThreads, hubSettings } from '../services/environment.js';
import type { BatchOptions } from '../services/options/service.js';
import type { StackOptions } from '../services/options/stack.js';
import type { Member, WorkerRole } from '../services/redis/membership.js';
import type { Log } from '../services/telemetry/log.js';
import { Child } from './workers/child-process.js';

/** What each worker is started with. */
export interface StackPlan {
  readonly target: RunnerSpec;
  readonly drafting: DraftingSpec;
}

/** Finds or downloads the models. */
export async function planStack(options: StackOptions, maxBatch: number, reporter: Reporter): Promise<StackPlan> {
  const { model, precision, draft, draftPrecision, threads = defaultThreads(), draftThreads = threads } = options;
  const hub = hubSettings();
  const source = await resolveModel(model, hub, reporter);
  const cacheDir = path.resolve(options.cacheDir ?? defaultCacheDir());
  const target = { source, precision, role: 'target', threads, sequences: maxBatch, cacheDir } as const;
  const choice = {
    draft,
    precision: draftPrecision,
    threads: draftThreads,
    corpus: options.corpus,
    target,
    hub,
    reporter,
  };
  const drafting = await chooseDrafters(choice);
  return { target: { ...target, speculators: speculatorsOf(drafting) }, drafting };
}

/** For a target with no draft worker of its own: `names` are the speculators that other workers may draft with. */
export async function withSpeculators(
  target: RunnerSpec,
  names: readonly string[],
  reporter: Reporter,
): Promise<RunnerSpec> {
  const sources: ModelSource[] = [];
  for (const name of new Set(names)) {
    if (name === 'auto') sources.push(...shippedFor(target.source));
    else if (name !== 'none') sources.push(await findSpeculator(name, { target, hub: hubSettings(), reporter }));
  }
  return { ...target, speculators: sources.map((source) => ({ source, precision: 'q8' })) };
}

/** The models that still need converting or timing. */
export function unprepared({ target, drafting }: Partial<StackPlan>): RunnerSpec[] {
  const drafters = drafting?.drafters.flatMap((spec) => ('runner' in spec ? [spec.runner] : [])) ?? [];
  return [...(target ? [target] : []), ...drafters].filter((spec) => !isPrepared(spec));
}

export async function prepare(specs: readonly RunnerSpec[], log: Log): Promise<void> {
  if (specs.length === 0) return;
  const child = new Child('converter', new URL('./prepare-main.js', import.meta.url), specs, log);
  await child.ready.finally(() => child.kill());
}

/** What a target worker's engine is started with. */
export function targetEngine({ target }: StackPlan, options: Partial<BatchOptions>): RunnerSpec & KvLimits {
  const { kvCacheMb, prefixCache = target.sequences } = options;
  return { ...target, kvCacheBytes: kvCacheMb === undefined ? defaultKvCacheBytes() : kvCacheMb * 1e6, prefixCache };
}

/** What a worker tells its cluster that it serves. */
export function servedBy(
  role: WorkerRole,
  { target: { source, precision } }: StackPlan,
): Pick<Member, 'serves' | 'traits'> {
  const model = modelIdentity(source);
  if (role === 'draft-worker') return { serves: source.name, traits: { model } };
  return { serves: `${source.name} in ${precision}`, traits: { model, weights: weightsIdentity(source), precision } };
}
