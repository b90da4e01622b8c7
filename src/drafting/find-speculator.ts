// Finds a speculator for a target: one that ships with Outrider, or one in a folder or on the hub.
import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { invalid, OutriderError } from '../errors.js';
import { withCheckpoint } from '../model/checkpoint/checkpoint.js';
import { valuesIdentity } from '../model/checkpoint/identity.js';
import type { ModelSource } from '../model/checkpoint/layout.js';
import { resolveModel } from '../model/checkpoint/resolve.js';
import type { HubSettings, Reporter } from '../model/settings.js';
import { isSpeculator, isTrainedFor, readSpeculatorConfig } from '../model/speculator/layout.js';
import { SpdDrafter } from '../model/speculator/spd.js';
import { Speculator } from '../model/speculator/speculator.js';
import { isBuiltIn, isCombined, isModule } from './drafter-names.js';

/** Weakest first. */
export const SHIPPED_KINDS = ['moa', 'block', 'eagle'];
/** It holds a folder for each target, and in that one for each kind. */
const SHIPPED = fileURLToPath(new URL('../../speculators', import.meta.url));

export interface Search {
  readonly target: { readonly source: ModelSource };
  readonly hub: HubSettings;
  readonly reporter: Reporter;
}

/** Those that were trained for this very target, each named for its kind. */
export function shippedFor(target: ModelSource, kinds: readonly string[] = SHIPPED_KINDS): ModelSource[] {
  const entries = fs.existsSync(SHIPPED) ? fs.readdirSync(SHIPPED, { withFileTypes: true }) : [];
  const models = entries.filter((entry) => entry.isDirectory()).map(({ name }) => name);
  const all = kinds.flatMap((name) => models.map((model) => ({ name, folder: path.join(SHIPPED, model, name) })));
  const identity = withCheckpoint(target, valuesIdentity);
  return all.filter((source) => isTrainedFor(readSpeculatorConfig(source)?.config, identity));
}

export function isSpd(source: ModelSource): boolean {
  return readSpeculatorConfig(source)?.config.get('kind') === 'spd';
}

/** Whether its features are made from the target's keys and values, which must then be in the target's own memory. */
export function readsCache(source: ModelSource): boolean {
  return readSpeculatorConfig(source)?.config.get('kind') === 'moa';
}

/** A speculator, checked against the target; or else the language model that the name stands for. */
export async function findDrafter(name: string, { target, hub, reporter }: Search): Promise<ModelSource> {
  if (SHIPPED_KINDS.includes(name)) {
    const shipped = shippedFor(target.source).find((source) => source.name === name);
    if (shipped) return shipped;
    if (!fs.existsSync(name)) {
      const advice = `make one with outrider train --drafter ${name}, and give its folder`;
      throw new OutriderError('NOT_FOUND', `no ${name} drafter ships for ${target.source.name}; ${advice}`);
    }
  }
  const source = await resolveModel(name, hub, reporter, { isOtherKind: isSpeculator });
  const Kind = isSpd(source) ? SpdDrafter : Speculator;
  if (isSpeculator(source)) withCheckpoint(target.source, (checkpoint) => new Kind(source, checkpoint).close());
  return source;
}

/**
 * Throws for a form of `--draft` that is given where only something trained will do, and would otherwise be looked for
 * on the hub. `advice` says what to give in its place.
 */
export function refuseUntrained(name: string, advice: string): void {
  if (fs.existsSync(name) && fs.statSync(name).isDirectory()) return;
  if (isBuiltIn(name)) throw invalid(`${name} is a built-in choice for --draft, with no trained weights; ${advice}`);
  if (isCombined(name)) throw invalid(`${name} combines drafters, which only --draft can do; ${advice}`);
  if (isModule(name)) throw invalid(`${name} is a drafter module, with no trained weights; ${advice}`);
}

/** As `findDrafter`, for something that `outrider train` or another trainer made. `advice` says what to give otherwise. */
export async function findTrained(name: string, search: Search, advice: string): Promise<ModelSource> {
  refuseUntrained(name, advice);
  const source = await findDrafter(name, search);
  if (!isSpeculator(source)) throw invalid(`${name} is not a speculator, such as outrider train makes; ${advice}`);
  return source;
}

/** A trained drafter that reads the target's features. */
export async function findSpeculator(name: string, search: Search): Promise<ModelSource> {
  const source = await findTrained(name, search, `give ${SHIPPED_KINDS.join(', ')} or a trained drafter's folder`);
  if (isSpd(source)) throw invalid(`${name} reads tokens alone, so it takes no self+, +reader or --speculator`);
  return source;
}
