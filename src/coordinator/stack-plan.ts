import path from 'node:path';
import { chooseDrafters, type DraftingSpec } from '../drafting/drafter-spec.js';
import { resolveModel } from '../model/checkpoint/resolve.js';
import { isPrepared, type RunnerSpec } from '../model/runner-spec.js';
import type { Reporter } from '../model/settings.js';
import { defaultCacheDir, defaultThreads, hubSettings } from '../services/environment.js';
import type { StackOptions } from '../services/options/stack.js';
import { Child } from './child-process.js';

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
  return {
    target,
    drafting: await chooseDrafters({ draft, precision: draftPrecision, threads: draftThreads, target, hub, reporter }),
  };
}

/** The models that still need converting or timing. */
export function unprepared({ target, drafting }: StackPlan): RunnerSpec[] {
  return [target, ...drafting.drafters.flatMap((spec) => ('runner' in spec ? [spec.runner] : []))].filter(
    (spec) => !isPrepared(spec),
  );
}

export async function prepare(specs: readonly RunnerSpec[], reporter: Reporter): Promise<void> {
  const child = new Child('converter', new URL('./prepare-main.js', import.meta.url), specs, (message) =>
    reporter.info(message),
  );
  await child.ready.finally(() => child.kill());
}
