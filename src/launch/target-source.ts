// Finds the target model, with any adapter merged in.
import type { ModelSource } from '../model/checkpoint/layout.js';
import { resolveAdapter, withAdapter } from '../model/checkpoint/lora.js';
import { type FetchOptions, resolveModel } from '../model/checkpoint/resolve.js';
import type { Reporter } from '../model/settings.js';
import type { StackOptions } from '../options/stack.js';
import { hubSettingsFor } from '../services/process/environment.js';

/** The adapter comes first, so that a wrong one costs no download of the model. Without weights it has nothing to change. */
export async function resolveTarget(
  options: Pick<StackOptions, 'model'> & Partial<Pick<StackOptions, 'lora' | 'cacheDir'>>,
  reporter: Reporter,
  fetching: FetchOptions = {},
): Promise<ModelSource> {
  const hub = hubSettingsFor(options);
  const { model, lora } = options;
  const adapter = lora !== undefined && fetching.weights !== false && (await resolveAdapter(lora, hub, reporter));
  const base = await resolveModel(model, hub, reporter, fetching);
  return adapter ? withAdapter(base, adapter, hub.ownCacheDir) : base;
}
