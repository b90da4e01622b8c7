// Recognises a speculator's config.json: our own, or EAGLE-3 as vllm-project/speculators or SpecForge saves it.
import path from 'node:path';
import { OutriderError } from '../../errors.js';
import { CONFIG, type ModelSource } from '../checkpoint/layout.js';
import { Config } from '../families/config.js';
import { readJson } from '../files.js';

export const SPECULATOR_FORMAT = 'outrider-speculator';
/** Every earlier version must go on loading. */
export const SPECULATOR_VERSION = 1;

export interface SpeculatorConfig {
  readonly layout: 'own' | 'speculators' | 'specforge';
  readonly config: Config;
}

/** Undefined if the folder holds something else. */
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
  const isEagle3 = classes.some((name) => /eagle3/i.test(String(name))) || config.mentions('draft_vocab_size');
  return isEagle3 ? { layout: 'specforge', config } : undefined;
}

export function isSpeculator(source: ModelSource): boolean {
  return readSpeculatorConfig(source) !== undefined;
}
