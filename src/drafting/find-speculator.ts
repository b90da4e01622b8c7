// Finds a speculator for a target: one that ships with Outrider, or one in a folder or on the hub.

import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { invalid, OutriderError } from '../errors.js';
import { withCheckpoint } from '../model/checkpoint/checkpoint.js';
import { valuesIdentity } from '../model/checkpoint/identity.js';
import type { ModelSource } from '../model/checkpoint/layout.js';
import { CONFIG } from '../model/checkpoint/layout.js';
import { resolveModel } from '../model/checkpoint/resolve.js';
import { readArchitecture } from '../model/families/index.js';
import { readJson } from '../model/files.js';
import type { HubSettings, Reporter } from '../model/settings.js';
import { isSpeculator, isTrainedFor, readSpeculatorConfig } from '../model/speculator/layout.js';
import { SpdCheckpoint } from '../model/speculator/spd.js';
import { Speculator } from '../model/speculator/speculator.js';

/** The kinds of speculator that ship with Outrider, weakest first. */
export const SHIPPED_KINDS = ['moa', 'block', 'eagle'];
/**
 * The folder of the shipped speculators. It holds a folder for each target, and in that, one for each kind. A target's
 * folder is named MODEL_TYPE or MODEL_TYPE-LAYERSxWIDTH, and the second form may go on with a hyphen and any words.
 */
const SHIPPED = fileURLToPath(new URL('../../speculators', import.meta.url));

export interface DrafterSearch {
  readonly target: { readonly source: ModelSource };
  readonly hub: HubSettings;
  readonly reporter: Reporter;
}

/** Returns the shipped speculators whose folders' names fit the target's config. It reads none of its weights. */
function shippedCandidates(target: ModelSource, kinds: readonly string[], root: string): ModelSource[] {
  const family = readJson(path.join(target.folder, CONFIG))?.model_type;
  const fits = (name: string) => {
    if (name === family) return true;
    if (!name.startsWith(`${family}-`)) return false;
    const { layers, hiddenSize } = readArchitecture(target);
    return `${name}-`.startsWith(`${family}-${layers.length}x${hiddenSize}-`);
  };
  const targets = (fs.existsSync(root) ? fs.readdirSync(root) : []).filter(fits);
  return kinds
    .flatMap((name) => targets.map((each) => ({ name, folder: path.join(root, each, name) })))
    .filter(({ folder }) => fs.existsSync(folder));
}

/** Whether drafters ship for some model like the target. Only its weights can tell if they are for this one. */
export const mayHaveShipped = (target: ModelSource, root = SHIPPED): boolean =>
  shippedCandidates(target, SHIPPED_KINDS, root).length > 0;

/** Returns the shipped speculators that were trained for this very target. Each is named for its kind. */
export function shippedFor(
  target: ModelSource,
  kinds: readonly string[] = SHIPPED_KINDS,
  root = SHIPPED,
): ModelSource[] {
  const candidates = shippedCandidates(target, kinds, root);
  if (candidates.length === 0) return [];
  const identity = withCheckpoint(target, valuesIdentity);
  return candidates.filter((source) => isTrainedFor(readSpeculatorConfig(source)?.config, identity));
}

/** Whether this is a speculative streaming drafter, which reads tokens and no features. */
export function isSpd(source: ModelSource): boolean {
  return readSpeculatorConfig(source)?.config.get('kind') === 'spd';
}

/**
 * Whether a speculator's features are made from the target's keys and values, which must then be in the target's own
 * memory.
 */
export function readsCache(source: ModelSource): boolean {
  return readSpeculatorConfig(source)?.config.get('kind') === 'moa';
}

/** Finds the speculator or the language model that a name stands for. A speculator is checked against the target. */
export async function findDrafter(name: string, { target, hub, reporter }: DrafterSearch): Promise<ModelSource> {
  if (SHIPPED_KINDS.includes(name)) {
    const shipped = shippedFor(target.source).find((source) => source.name === name);
    if (shipped) return shipped;
    if (!fs.existsSync(name)) {
      const advice = `make one with outrider train --drafter ${name}, and give its folder`;
      throw new OutriderError('NOT_FOUND', `no ${name} drafter ships for ${target.source.name}; ${advice}`);
    }
  }
  const source = await resolveModel(name, hub, reporter, { isOtherKind: isSpeculator });
  const Kind = isSpd(source) ? SpdCheckpoint : Speculator;
  if (isSpeculator(source)) withCheckpoint(target.source, (checkpoint) => new Kind(source, checkpoint).close());
  return source;
}

/** As `findDrafter`, for something that `outrider train` or another trainer made. `advice` says what to give otherwise. */
export async function findTrained(name: string, search: DrafterSearch, advice: string): Promise<ModelSource> {
  const source = await findDrafter(name, search);
  if (!isSpeculator(source)) throw invalid(`${name} is not a speculator, such as outrider train makes; ${advice}`);
  return source;
}
