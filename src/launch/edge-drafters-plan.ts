// Turns `--edge-draft` into the drafters that a target offers to edge clients.

import type { DownloadableDrafter } from '../drafting/edge/bundle.js';
import { shippedFor } from '../drafting/find-speculator.js';
import { chooseDrafters, speculatorsOf } from '../drafting/setup/choose-drafters.js';
import { fetchSiblingToOffer } from '../drafting/setup/plan-sibling.js';
import { siblingOf } from '../drafting/setup/siblings.js';
import { invalid } from '../errors.js';
import { withCheckpoint } from '../model/checkpoint/checkpoint.js';
import { valuesIdentity } from '../model/checkpoint/identity.js';
import type { ModelSource } from '../model/checkpoint/layout.js';
import type { Reporter } from '../model/settings.js';
import { isSpeculator } from '../model/speculator/layout.js';
import type { TargetSpec } from '../runner/add-ons.js';
import type { SpeculatorSpec } from '../runtime/speculators/add-on-spec.js';
import { hubSettingsFor } from '../services/process/environment.js';
import { canFeed, type StackPlan } from './stack-plan.js';

/** The order in which the kinds of drafter are listed. Within a kind, a client's `auto` takes the last. */
const ORDER = ['ngram', 'model', 'speculator', 'self'];

const downloadable = (source: ModelSource): DownloadableDrafter => ({
  name: source.name,
  kind: isSpeculator(source) ? 'speculator' : 'model',
  source,
});

/**
 * The drafters that `--edge-draft auto` stands for under `serve`: the stack's own, and those shipped for its target.
 * The target's weights are never among them, by any name.
 */
export function ownAndShipped({ target, drafting }: StackPlan): ModelSource[] {
  const identityOf = (source: ModelSource) => withCheckpoint(source, valuesIdentity);
  const models = drafting.drafters.flatMap((spec) => (spec.kind === 'model' ? [spec.runner!.source] : []));
  return [
    ...models.filter((source) => identityOf(source) !== identityOf(target.source)),
    ...shippedFor(target.source).filter((source) => canFeed(target, source)),
    ...speculatorsOf(drafting).map(({ source }) => source),
  ];
}

/** The drafters that `--edge-draft auto` stands for on a lone target worker: its speculators, and the target's sibling. */
export async function speculatorsAndSibling(target: TargetSpec, reporter: Reporter): Promise<ModelSource[]> {
  const sibling = siblingOf(target.source);
  const fetched = sibling && (await fetchSiblingToOffer(sibling, { target, hub: hubSettingsFor(target), reporter }));
  return [...(target.speculators ?? []).map(({ source }) => source), ...(fetched ? [fetched] : [])];
}

async function named(draft: string, target: TargetSpec, reporter: Reporter): Promise<DownloadableDrafter[]> {
  const choice = {
    draft,
    target,
    reporter,
    hub: hubSettingsFor(target),
    engine: target.engine,
    precision: undefined,
    threads: 1,
  };
  const spec = (await chooseDrafters(choice)).drafters.at(-1);
  if (!spec) return [];
  if (spec.kind === 'speculator') return [downloadable(spec.speculators![0]!.source)];
  if (spec.kind === 'model') return [downloadable(spec.runner!.source)];
  if (draft === 'ngram' || draft === 'self') return [{ name: draft, kind: draft }];
  throw invalid(`--edge-draft ${draft} cannot be offered: give ngram, self, a model, or a speculator such as eagle`);
}

/**
 * Returns two fields for the target's spec: the drafters that edge clients may download, and all the speculators that
 * it must then make features for. The name `auto` stands for what `autoSources` returns.
 */
export async function planEdgeDrafters(
  target: TargetSpec,
  names: readonly string[],
  autoSources: () => readonly ModelSource[] | Promise<readonly ModelSource[]>,
  reporter: Reporter,
): Promise<{ speculators: SpeculatorSpec[]; downloads: DownloadableDrafter[] }> {
  if (names.includes('none') && names.length > 1) throw invalid('--edge-draft none goes with no other drafter');
  // The ngram drafter is offered beside any other. It costs nothing, and is how a client with a drafter of its own gets
  // the tokenizer.
  const all: DownloadableDrafter[] = names.some((name) => name !== 'none') ? [{ name: 'ngram', kind: 'ngram' }] : [];
  for (const name of names) {
    if (name === 'auto') all.push(...(await autoSources()).map(downloadable));
    else all.push(...(await named(name, target, reporter)));
  }
  const downloads = [...new Map(all.map((each) => [each.name, each])).values()];
  const speculators = [...(target.speculators ?? [])];
  for (const each of downloads) {
    if (each.kind === 'speculator' && !speculators.some(({ source }) => source.folder === each.source.folder))
      speculators.push({ source: each.source, precision: 'q8' });
  }
  return { speculators, downloads: downloads.sort((a, b) => ORDER.indexOf(a.kind) - ORDER.indexOf(b.kind)) };
}
