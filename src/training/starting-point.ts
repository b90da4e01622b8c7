// The speculator that `outrider train --from` trains further.

import fs from 'node:fs';
import path from 'node:path';
import { SHIPPED_KINDS, shippedFor } from '../drafting/find-speculator.js';
import { refuseUntrained } from '../drafting/setup/find-trained.js';
import { invalid, OutriderError } from '../errors.js';
import { weightsIdentity } from '../model/checkpoint/identity.js';
import { type ModelSource, WEIGHTS } from '../model/checkpoint/layout.js';
import { digest } from '../model/files.js';
import {
  isTrainedFor,
  narrowWidthOf,
  readSpeculatorConfig,
  sharedFeaturesOf,
  targetNameOf,
} from '../model/speculator/layout.js';
import { refuseUnfinishedTraining } from '../model/speculator/training-folder.js';
import { fieldOf, flagOf } from '../options/option.js';
import { growsTrees, type TrainOptions } from './options.js';

/** The options that fix a speculator's shape. Its config has only the ones that its kind takes. */
const SHAPE_OPTIONS = ['tli', 'tracks', 'streams', 'blockSize'] as const;

export interface StartingPoint {
  readonly folder: string;
  /** A hash of the weights file. */
  readonly digest: string;
  /** Whether it is an eagle that is to become a block drafter. */
  readonly converts: boolean;
  /** The identity of the eagle whose features it reads, if it is a block drafter that comes from one. */
  readonly featuresOf: string | undefined;
  /** Its width, if it is a moa drafter that is narrower than its target. */
  readonly width: number | undefined;
  /** The record of each run that made it, oldest first. */
  readonly runs: readonly unknown[];
}

/** Finds the speculator that `--from` names, and checks that it suits the target and the other flags. */
export function startingPoint(
  options: TrainOptions,
  target: { readonly source: ModelSource; readonly identity: string },
): StartingPoint | undefined {
  const { from, drafter, objective } = options;
  if (from === undefined) return undefined;
  refuseUntrained(from, `--from takes ${SHIPPED_KINDS.join(', ')} or a folder from outrider train`);
  const [shipped] = SHIPPED_KINDS.includes(from) && !fs.existsSync(from) ? shippedFor(target.source, [from]) : [];
  const folder = shipped?.folder ?? path.resolve(from);
  refuseUnfinishedTraining({ name: `--from ${from}`, folder });
  const weights = path.join(folder, WEIGHTS);
  const found = fs.existsSync(weights) ? readSpeculatorConfig({ name: from, folder }) : undefined;
  if (found?.layout !== 'own') throw invalid(`--from ${from} is not a folder that outrider train has finished`);
  const { config } = found;
  if (!isTrainedFor(config, target.identity)) {
    const problem = `--from ${from} was trained for ${targetNameOf(config)}`;
    throw new OutriderError('FAILED_PRECONDITION', `${problem}, and ${target.source.name} has other weights`);
  }
  const kind = config.get('kind');
  const shape = SHAPE_OPTIONS.filter((name) => config.get(fieldOf(name)) !== undefined);
  const converts = kind === 'eagle' && drafter === 'block';
  if (growsTrees(objective) && kind !== 'eagle')
    throw invalid(`--objective ${objective} fine-tunes an eagle, and --from ${from} is of the kind ${kind}`);
  if (drafter === 'block' && kind !== 'block' && !converts)
    throw invalid(`a block starts from an eagle or a block, and --from ${from} is of the kind ${kind}`);
  if ((kind !== drafter && !converts) || shape.some((name) => config.get(fieldOf(name)) !== options[name]))
    throw invalid(
      `--from ${from} needs --drafter ${kind}${shape.map((name) => ` ${flagOf(name)} ${config.get(fieldOf(name))}`).join('')}`,
    );
  const runs = [config.get('earlier_training') ?? [], config.get('training') ?? {}].flat();
  const featuresOf = converts ? weightsIdentity({ name: from, folder }) : sharedFeaturesOf(config);
  const width = narrowWidthOf(config);
  return { folder, featuresOf, width, digest: digest(fs.readFileSync(weights)), runs, converts };
}
