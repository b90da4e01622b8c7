// Recognises a speculator's config.json: our own, or EAGLE-3 as vllm-project/speculators or SpecForge saves it.
import path from 'node:path';
import { OutriderError } from '../../errors.js';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { valuesIdentity } from '../checkpoint/identity.js';
import { CONFIG, type ModelSource } from '../checkpoint/layout.js';
import { Config } from '../families/config.js';
import { readJson } from '../files.js';

export const SPECULATOR_FORMAT = 'outrider-speculator';
/** The latest version, which added narrow moa drafters. Every earlier version must go on loading. */
const SPECULATOR_VERSION = 2;

/** The version to write: the earliest that can hold the speculator, so that earlier releases read all that they can. */
export const versionFor = (narrowWidth: number | undefined): number => (narrowWidth === undefined ? 1 : 2);

export interface SpeculatorConfig {
  readonly layout: 'own' | 'speculators' | 'specforge';
  readonly config: Config;
}

/** Reads a speculator's config. Returns undefined if the folder does not hold a speculator. */
export function readSpeculatorConfig({ name, folder }: ModelSource): SpeculatorConfig | undefined {
  const config = new Config(name, readJson(path.join(folder, CONFIG)) ?? {});
  if (config.get('format') === SPECULATOR_FORMAT) {
    const version = config.count('version');
    if (version <= SPECULATOR_VERSION) return { layout: 'own', config };
    throw new OutriderError(
      'UNIMPLEMENTED',
      `speculator ${name} is of version ${version}, and this Outrider reads up to ${SPECULATOR_VERSION}; upgrade it`,
    );
  }
  if (config.get('speculators_model_type') !== undefined) {
    config.only({ speculators_model_type: 'eagle3' });
    return { layout: 'speculators', config };
  }
  const classes = [config.get('architectures')].flat();
  const isEagle3 =
    classes.some((name) => typeof name === 'string' && /eagle3/i.test(name)) || config.mentions('draft_vocab_size');
  return isEagle3 ? { layout: 'specforge', config } : undefined;
}

export function isSpeculator(source: ModelSource): boolean {
  return readSpeculatorConfig(source) !== undefined;
}

/** Whether a speculator from `outrider train` was trained for the target with this `valuesIdentity`. */
export function isTrainedFor(config: Config | undefined, identity: string): boolean {
  return config?.section('target')?.get('identity') === identity;
}

/** The name of the model that a speculator from `outrider train` was trained for. */
export function targetNameOf(config: Config): string {
  const name = config.section('target')?.get('name');
  return typeof name === 'string' ? name : 'another model';
}

/** The config of a folder that `outrider train` wrote for this very target. */
export function ownConfig(source: ModelSource, target: Checkpoint): Config {
  const { layout, config } = readSpeculatorConfig(source) ?? {};
  if (!config || layout !== 'own')
    throw new OutriderError('INVALID_ARGUMENT', `${source.name} was not made by outrider train`);
  if (isTrainedFor(config, valuesIdentity(target))) return config;
  throw new OutriderError(
    'FAILED_PRECONDITION',
    `speculator ${source.name} was trained for ${targetNameOf(config)}, and ${target.source.name} has other weights; make one for it with outrider train`,
  );
}

/** How often a speculator's first guess was right on held-out text, if its config says. */
export function firstGuessOf(config: Config): number | undefined {
  const firstGuess = config.section('training')?.section('held_out')?.get('first_guess');
  return typeof firstGuess === 'number' ? firstGuess : undefined;
}

/** The width of a moa drafter that is narrower than its target. Any other speculator's config has none. */
export function narrowWidthOf(config: Config): number | undefined {
  return config.get('width') === undefined ? undefined : config.count('width');
}

/** The identity of another speculator whose features this one shares, if its config names one. */
export function sharedFeaturesOf(config: Config): string | undefined {
  const identity = config.get('features_of');
  return typeof identity === 'string' ? identity : undefined;
}
