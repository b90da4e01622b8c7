// The files of a Hugging Face checkpoint.
import fs from 'node:fs';
import path from 'node:path';
import { damaged, isJsonObject, readJson, showValue } from '../files.js';
import { readViewIndex } from './view-index.js';

/** A model that is on this machine. */
export interface ModelSource {
  /** The hub id or folder, as the user gave it. */
  readonly name: string;
  readonly folder: string;
}

export const CONFIG = 'config.json';
export const WEIGHTS = 'model.safetensors';
export const WEIGHT_INDEX = 'model.safetensors.index.json';
export const GENERATION_CONFIG = 'generation_config.json';
export const TOKENIZER = 'tokenizer.json';
export const TOKENIZER_CONFIG = 'tokenizer_config.json';
export const CHAT_TEMPLATE = 'chat_template.jinja';
export const SPECIAL_TOKENS = 'special_tokens_map.json';
/** Older byte-level checkpoints, such as OPT's, have this file and MERGES in place of tokenizer.json. */
export const VOCABULARY = 'vocab.json';
export const MERGES = 'merges.txt';

/** Every file that a tokenizer may be read from. */
export const TEXT_FILES = [
  CONFIG,
  GENERATION_CONFIG,
  TOKENIZER,
  TOKENIZER_CONFIG,
  CHAT_TEMPLATE,
  SPECIAL_TOKENS,
  VOCABULARY,
  MERGES,
];
/** The file that marks weights as an excerpt, and names the checkpoint that they were taken from. */
export const EXCERPT = 'excerpt.json';

/** The files that should hold a folder's weights; none if it has neither the single file nor an index. */
export function weightNames(folder: string): string[] {
  if (fs.existsSync(path.join(folder, WEIGHTS))) return [WEIGHTS];
  return [...(readViewIndex(folder)?.weights ?? shardNames(folder))];
}

/** The files that a folder's index names; none if it has no index. */
export function shardNames(folder: string): string[] {
  const file = path.join(folder, WEIGHT_INDEX);
  const index = readJson(file);
  if (!index) return [];
  if (!isJsonObject(index.weight_map)) throw damaged(file, 'it has no weight_map');
  return [...new Set(Object.values(index.weight_map))].map((name) => {
    if (typeof name === 'string' && /^\w[\w.-]*$/.test(name)) return name;
    throw damaged(file, `${showValue(name)} is not the name of a file beside it`);
  });
}
