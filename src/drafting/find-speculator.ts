// Finds a speculator for a target: one that ships with Outrider, or one in a folder or on the hub.
import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { OutriderError } from '../errors.js';
import { withCheckpoint } from '../model/checkpoint/checkpoint.js';
import { valuesIdentity } from '../model/checkpoint/identity.js';
import type { ModelSource } from '../model/checkpoint/layout.js';
import { resolveModel } from '../model/checkpoint/resolve.js';
import type { HubSettings, Reporter } from '../model/settings.js';
import { isSpeculator, readSpeculatorConfig } from '../model/speculator/layout.js';
import { isTrainedFor, Speculator } from '../model/speculator/speculator.js';

/** Weakest first. */
export const SHIPPED_KINDS = ['moa', 'eagle'];
/** It holds a folder for each target, and in that one for each kind. */
const SHIPPED = fileURLToPath(new URL('../../speculators', import.meta.url));

export interface Search {
  readonly target: { readonly source: ModelSource };
  readonly hub: HubSettings;
  readonly reporter: Reporter;
}

/** Those that were trained for this very target, each named for its kind. */
export function shippedFor(target: ModelSource): ModelSource[] {
  const entries = fs.existsSync(SHIPPED) ? fs.readdirSync(SHIPPED, { withFileTypes: true }) : [];
  const models = entries.filter((entry) => entry.isDirectory()).map(({ name }) => name);
  const all = SHIPPED_KINDS.flatMap((name) =>
    models.map((model) => ({ name, folder: path.join(SHIPPED, model, name) })),
  );
  const identity = withCheckpoint(target, valuesIdentity);
  return all.filter((source) => isTrainedFor(readSpeculatorConfig(source)?.config, identity));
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
  if (isSpeculator(source)) withCheckpoint(target.source, (checkpoint) => new Speculator(source, checkpoint).close());
  return source;
}

export async function findSpeculator(name: string, search: Search): Promise<ModelSource> {
  const source = await findDrafter(name, search);
  if (isSpeculator(source)) return source;
  throw new OutriderError('INVALID_ARGUMENT', `${name} is not a speculator, such as outrider train makes`);
}
