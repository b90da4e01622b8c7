// The speculator that `outrider train --from` trains further.
import fs from 'node:fs';
import path from 'node:path';
import { invalid, OutriderError } from '../errors.js';
import { WEIGHTS } from '../model/checkpoint/layout.js';
import { digest } from '../model/files.js';
import { readSpeculatorConfig } from '../model/speculator/layout.js';
import { isTrainedFor } from '../model/speculator/speculator.js';
import type { TrainOptions } from './options.js';

export interface StartingPoint {
  readonly folder: string;
  /** Of its weights. */
  readonly digest: string;
  /** The record of each run that made it, oldest first. */
  readonly runs: readonly unknown[];
}

export function startingPoint(
  { from, drafter, tli }: TrainOptions,
  target: { readonly name: string; readonly identity: string },
): StartingPoint | undefined {
  if (from === undefined) return undefined;
  const [folder, weights] = [path.resolve(from), path.join(from, WEIGHTS)];
  const found = fs.existsSync(weights) ? readSpeculatorConfig({ name: from, folder }) : undefined;
  if (found?.layout !== 'own') throw invalid(`--from ${from} is not a folder that outrider train has finished`);
  const { config } = found;
  if (!isTrainedFor(config, target.identity)) {
    const problem = `--from ${from} was trained for ${config.section('target')?.get('name')}`;
    throw new OutriderError('FAILED_PRECONDITION', `${problem}, and ${target.name} has other weights`);
  }
  const [kind, itsTli] = [config.get('kind'), config.get('tli') ?? 0];
  if (kind !== drafter || itsTli !== tli)
    throw invalid(`--from ${from} needs --drafter ${kind}${kind === 'moa' ? ` --tli ${itsTli}` : ''}`);
  const runs = [config.get('earlier_training') ?? [], config.get('training') ?? {}].flat();
  return { folder, digest: digest(fs.readFileSync(weights)), runs };
}
