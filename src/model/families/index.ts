import path from 'node:path';
import { OutriderError } from '../../errors.js';
import { CONFIG, type ModelSource } from '../checkpoint/layout.js';
import { readJson } from '../files.js';
import type { Architecture } from './architecture.js';
import { Config } from './config.js';
import { gpt2 } from './gpt2.js';
import { llama, mistral, qwen2, qwen3 } from './llama.js';
import { opt } from './opt.js';

/**
 * The model families, by the `model_type` in config.json. To add one, write a file in this folder whose function turns
 * a `Config` into an `Architecture`, as gpt2.ts does, and list the function here. Nothing else needs to change: the
 * engines, sharding and training read only the `Architecture`.
 */
const FAMILIES = new Map<unknown, (config: Config) => Architecture>(
  Object.entries({
    gpt2,
    llama,
    mistral,
    opt,
    qwen2,
    qwen3,
  }),
);

/** Reads config.json, and refuses by name whatever we would run wrongly. */
export function readArchitecture({ name, folder }: ModelSource): Architecture {
  const fields = readJson(path.join(folder, CONFIG));
  if (!fields) throw new OutriderError('NOT_FOUND', `${name} is not a checkpoint: it has no ${CONFIG}`);
  const config = new Config(name, fields);
  const family = FAMILIES.get(config.get('model_type'));
  if (!family) throw config.unsupported('model_type', `; the families are ${[...FAMILIES.keys()].join(', ')}`);
  config.only({ quantization_config: undefined, is_causal: true });
  const classes = config.get('architectures');
  if (Array.isArray(classes) && classes.some((name) => typeof name === 'string' && /For(?!CausalLM)[A-Z]/.test(name))) {
    throw config.unsupported('architectures', '; it must be a causal language model');
  }
  return family(config);
}
