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
import { readJson } from '../model/files.js';
import type { HubSettings, Reporter } from '../model/settings.js';
import { isSpeculator, isTrainedFor, readSpeculatorConfig } from '../model/speculator/layout.js';
import { SpdCheckpoint } from '../model/speculator/spd.js';
import { Speculator } from '../model/speculator/speculator.js';

/** The kinds of speculator that ship with Outrider, weakest first. */
export const SHIPPED_KINDS = ['moa', 'block', 'eagle'];
/** The folder of the shipped speculators. It holds a folder for each target's `model_type`, and in that, one for each kind. */
const SHIPPED = fileURLToPath(new URL('../../speculators', import.meta.url));

export interface DrafterSearch {
  readonly target: { readonly source: ModelSource };
  readonly hub: HubSettings;
  readonly reporter: Reporter;
}

const shippedFolderOf = ({ folder }: ModelSource): string | undefined => {
  const family = readJson(path.join(folder, CONFIG))?.model_type;
  const name = (fs.existsSync(SHIPPED) ? fs.readdirSync(SHIPPED) : []).find((each) => each === family);
  return name && path.join(SHIPPED, name);
};

/** Whether speculators ship for some model of the target's family. Only its weights can tell if they are for this one. */
export const mayHaveShipped = (target: ModelSource): boolean => shippedFolderOf(target) !== undefined;

/** Returns the shipped speculators that were trained for this very target. Each is named for its kind. */
export function shippedFor(target: ModelSource, kinds: readonly string[] = SHIPPED_KINDS): ModelSource[] {
  const folder = shippedFolderOf(target);
  if (!folder) return [];
  const all = kinds.map((name) => ({ name, folder: path.join(folder, name) }));
  const identity = withCheckpoint(target, valuesIdentity);
  return all.filter((source) => isTrainedFor(readSpeculatorConfig(source)?.config, identity));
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
