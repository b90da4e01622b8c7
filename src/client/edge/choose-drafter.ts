// Turns an edge client's `draft` into a drafter on this machine.

import path from 'node:path';
import { SHIPPED_KINDS } from '../../drafting/find-speculator.js';
import { chooseDrafters, type DraftingSpec } from '../../drafting/setup/choose-drafters.js';
import { isModule, STACKED, WITH_READER, withoutReader } from '../../drafting/setup/drafter-names.js';
import { invalid, OutriderError } from '../../errors.js';
import { weightsIdentity } from '../../model/checkpoint/identity.js';
import type { ModelSource } from '../../model/checkpoint/layout.js';
import { resolveModel } from '../../model/checkpoint/resolve.js';
import { SILENT } from '../../model/settings.js';
import { isSpeculator } from '../../model/speculator/layout.js';
import { only, settle } from '../../options/option.js';
import { STACK_OPTIONS } from '../../options/stack.js';
import { chooseEngine } from '../../runtime/engines.js';
import type { OfferedDrafter } from '../../services/grpc/messages.js';
import { deviceOf } from '../../services/process/affinity.js';
import { defaultCacheDir, defaultThreads, hubSettings } from '../../services/process/environment.js';
import { fetchDrafter } from './download.js';
import type { EdgeClientOptions } from './types.js';
import type { Uplink } from './uplink.js';

const OPTIONS = only(
  STACK_OPTIONS,
  'engine',
  'draft',
  'draftPrecision',
  'draftThreads',
  'draftDevice',
  'corpus',
  'cacheDir',
);

export interface ChosenDrafter {
  readonly name: string;
  readonly spec: DraftingSpec;
  /** The identity of the speculator whose features the drafter reads. It is empty if it reads none. */
  readonly speculator: string;
  /** The downloaded folder that has the target's config and tokenizer. */
  readonly target: ModelSource;
}

/** Returns the server's drafter of this name, or undefined for a drafter that the client has to find itself. */
async function offerFor(
  name: string,
  offers: readonly OfferedDrafter[],
  options: EdgeClientOptions,
): Promise<OfferedDrafter | undefined> {
  const offer = offers.find((each) => each.name === name);
  if (offer || isModule(name)) return offer;
  const offered = `it offers ${offers.map((each) => each.name).join(', ')}`;
  if (name === 'self')
    throw new OutriderError(
      'PERMISSION_DENIED',
      `self needs the target's weights, and the server lets them out only with --edge-draft self; ${offered}`,
    );
  const refusal = (more = '') =>
    new OutriderError('NOT_FOUND', `the server does not offer the drafter ${name} (${offered})${more}`);
  if (SHIPPED_KINDS.includes(name)) throw refusal();
  const own = await resolveModel(name, hubSettings(), options.reporter ?? SILENT, { isOtherKind: isSpeculator }).catch(
    (error) =>
      Promise.reject(
        ['NOT_FOUND', 'PERMISSION_DENIED'].includes(error.code) ? refusal(`, and ${error.message}`) : error,
      ),
  );
  if (!isSpeculator(own)) return undefined;
  const same = offers.find(({ speculator }) => speculator === weightsIdentity(own));
  if (!same) throw refusal('; a speculator must be among its --edge-draft');
  return same;
}

/**
 * Returns what `auto` means: the server's strongest drafter other than `self`, with READER's retrieval if it is a
 * speculator.
 */
function bestOf(offers: readonly OfferedDrafter[]): string {
  const best = offers.findLast(({ name }) => name !== 'self');
  return best?.speculator ? best.name + WITH_READER : (best?.name ?? 'ngram');
}

export async function chooseDrafter(
  uplink: Uplink,
  model: string,
  offers: readonly OfferedDrafter[],
  given: EdgeClientOptions,
): Promise<ChosenDrafter> {
  const options = settle(OPTIONS, given, String);
  const { reporter = SILENT, signal } = given;
  const device = deviceOf(options.draftDevice);
  const engine = chooseEngine(options.engine, device, reporter);
  const name = options.draft === 'auto' ? bestOf(offers) : options.draft;
  const core = withoutReader(name);
  if (core === 'none')
    throw invalid('an edge client needs a drafter, not none; generate --server uses the server alone');
  if (core.startsWith(STACKED)) throw invalid(`an edge client cannot stack drafters, as ${name} would`);
  const offer = await offerFor(core, offers, given);
  if (core !== name && !offer?.speculator) throw invalid(`${name} must name a trained drafter, as eagle+reader does`);

  const cacheDir = path.resolve(options.cacheDir ?? defaultCacheDir());
  // N-gram lookup's files are just the tokenizer.
  const folders = await fetchDrafter({ uplink, drafter: offer?.name ?? 'ngram', cacheDir, reporter, signal });
  const source = { name: model, folder: folders.target };
  const threads = options.draftThreads ?? device.cores?.length ?? defaultThreads();
  const spec = await chooseDrafters({
    draft: offer && folders.drafter ? folders.drafter + name.slice(core.length) : name,
    precision: options.draftPrecision,
    engine,
    threads,
    device,
    options,
    hub: hubSettings(),
    reporter,
    target: { source, precision: 'f32', role: 'target', engine, threads, sequences: 1, cacheDir },
  });
  return {
    name,
    target: source,
    speculator: offer?.speculator ?? '',
    spec: { ...spec, drafters: spec.drafters.slice(-1) },
  };
}
