// A view is a small folder in our cache that makes a GGUF file, or a model with a LoRA adapter, look like any other
// checkpoint. It has a config and a tokenizer, and an index that says where the weights are. It never holds any itself.
import path from 'node:path';
import { damaged, readJson } from '../files.js';
import type { GgmlType } from '../gguf/ggml-types.js';
import { hasBrokenSeal } from '../sealed-json.js';

export const VIEW_INDEX = 'outrider-view.json';
/** It is part of a view's name, so a view of another version is made again and never read. */
export const VIEW_VERSION = 1;

export interface GgufTensor {
  readonly name: string;
  readonly type: GgmlType;
  /** The outermost dimension comes first, as in safetensors. */
  readonly shape: readonly number[];
  /** Where it starts, in bytes from the start of the file. */
  readonly offset: number;
}

export interface GgufContents {
  /** What the file calls its mix of types, such as Q4_K_M. */
  readonly fileType: string;
  readonly isQuantised: boolean;
  /** The tensors in each of the view's `weights`. */
  readonly tensors: readonly (readonly GgufTensor[])[];
}

export interface LoraContents {
  /** The adapter's hub id or folder. Its file is the last of the view's `weights`. */
  readonly name: string;
  /** The factor of each adapted module's update, by the module's name in the adapter. */
  readonly scales: Readonly<Record<string, number>>;
  /** As `Architecture.transposed`. */
  readonly transposed: boolean;
}

export interface ViewIndex {
  /** The files of weights, as paths from the view's folder. */
  readonly weights: readonly string[];
  readonly gguf?: GgufContents;
  readonly lora?: LoraContents;
}

/** Returns undefined for a folder that is not a view. */
export function readViewIndex(folder: string): ViewIndex | undefined {
  const file = path.join(folder, VIEW_INDEX);
  const index = readJson(file);
  if (index && (hasBrokenSeal(index) || !Array.isArray(index.weights)))
    throw damaged(file, 'it does not match its checksum');
  return index as ViewIndex | undefined;
}
