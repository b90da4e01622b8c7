import path from 'node:path';
import { OutriderError } from '../../errors.js';
import { CONFIG, type ModelSource } from '../checkpoint/layout.js';
import { type Json, readJson } from '../files.js';
import type { Architecture } from './architecture.js';
import { Config } from './config.js';
import { gemma3 } from './gemma3.js';
import { inGgufLayout } from './gguf-layout.js';
import { gpt2 } from './gpt2.js';
import { granite, llama, mistral, qwen2, qwen3, smollm3 } from './llama.js';
import { graniteMoe, mixtral, qwen3Moe } from './mixtures.js';
import { opt } from './opt.js';
import { phi3 } from './phi3.js';

/**
 * The model families, by the `model_type` in config.json. To add one, write a file in this folder whose function turns
 * a `Config` into an `Architecture`, as gpt2.ts does, and list the function here. Nothing else needs to change: the
 * engines, sharding and training read only the `Architecture`.
 */
const FAMILIES = new Map<unknown, (config: Config) => Architecture>(
  Object.entries({
    gemma3_text: gemma3,
    gpt2,
    granite,
    granitemoe: graniteMoe,
    llama,
    mistral,
    mixtral,
    opt,
    phi3,
    qwen2,
    qwen3,
    qwen3_moe: qwen3Moe,
    smollm3,
  }),
);

/** Reads config.json, and refuses by name whatever we would run wrongly. */
export function readArchitecture({ name, folder }: ModelSource): Architecture {
  const fields = readJson(path.join(folder, CONFIG));
  if (!fields) throw new OutriderError('NOT_FOUND', `${name} is not a checkpoint: it has no ${CONFIG}`);
  return architectureOf(name, fields);
}

/** As `readArchitecture`, from the fields of a config. Only one that we have written for a GGUF file has `tensor_layout`. */
export function architectureOf(name: string, fields: Json): Architecture {
  const config = new Config(name, fields);
  const family = FAMILIES.get(config.get('model_type'));
  if (!family) throw config.unsupported('model_type', `; the families are ${[...FAMILIES.keys()].join(', ')}`);
  config.only({ quantization_config: undefined, is_causal: true });
  const classes = config.get('architectures');
  if (Array.isArray(classes) && classes.some((name) => typeof name === 'string' && /For(?!CausalLM)[A-Z]/.test(name))) {
    throw config.unsupported('architectures', '; it must be a causal language model');
  }
  const model = family(config);
  return fields.tensor_layout === 'gguf' ? inGgufLayout(model, String(fields.model_type)) : model;
}
