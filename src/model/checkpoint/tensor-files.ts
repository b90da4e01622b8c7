import fs from 'node:fs';
import path from 'node:path';
import { OutriderError } from '../../errors.js';
import { digest } from '../files.js';
import { GgufFile } from '../gguf/gguf-file.js';
import { CONFIG, type ModelSource, WEIGHTS, weightNames } from './layout.js';
import { withUpdate } from './lora-merge.js';
import { SafetensorsFile } from './safetensors.js';
import type { StoredTensor, TensorFile } from './stored-tensor.js';
import { type LoraContents, readViewIndex } from './view-index.js';

/** The tensors in a folder's safetensors files, or in the files that a view names. The caller closes it. */
export class TensorFiles {
  private readonly filesDigest: string;
  private readonly files: TensorFile[] = [];
  private readonly lora: LoraContents | undefined;

  constructor(readonly source: ModelSource) {
    const { name, folder } = source;
    const names = weightNames(folder);
    const missing = names.length === 0 ? WEIGHTS : names.find((file) => !fs.existsSync(path.join(folder, file)));
    if (missing)
      throw new OutriderError('NOT_FOUND', `${name} has no ${missing}; weights must be in safetensors files`);
    const identities = [CONFIG, ...names].map((file) => {
      const real = fs.realpathSync(path.join(folder, file));
      const { size, mtimeMs } = fs.statSync(real);
      return [real, size, mtimeMs];
    });
    this.filesDigest = digest(JSON.stringify(identities));
    const { gguf, lora } = readViewIndex(folder) ?? {};
    this.lora = lora;
    try {
      for (const [index, file] of names.map((each) => path.join(folder, each)).entries())
        this.files.push(gguf ? new GgufFile(file, gguf.tensors[index]!) : new SafetensorsFile(file));
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** A hash of the paths, sizes and times of the config and the weight files. It changes when any of them does. */
  get fingerprint(): string {
    return this.filesDigest;
  }

  /**
   * Finds a tensor and checks its shape. A base model is saved without its outer module's name, so that may be missing.
   */
  tensor(name: string, shape?: readonly number[], types?: readonly string[]): StoredTensor {
    const bare = name.replace(/^(model|transformer)\./, '');
    for (const file of this.files) {
      const tensor = file.tensor(name, types) ?? file.tensor(bare, types);
      if (!tensor) continue;
      if (!shape || tensor.shape.join() === shape.join())
        return this.lora ? withUpdate(name, tensor, this.files.at(-1)!, this.lora) : tensor;
      const problem = `${name} has shape [${tensor.shape}], but ${CONFIG} implies [${shape}]`;
      throw new OutriderError('DATA_LOSS', `${this.source.name} is damaged: ${problem}`);
    }
    throw new OutriderError('DATA_LOSS', `${this.source.name} is damaged: it has no tensor ${name}`);
  }

  /** The narrowest type that holds all of the matrices exactly. */
  get matrixType(): 'f32' | 'f16' | 'bf16' {
    if (this.lora) return 'f32';
    const types = this.files.flatMap((file) => file.matrixTypes());
    if (types.every((type) => type === 'BF16')) return 'bf16';
    return types.every((type) => type === 'F16') ? 'f16' : 'f32';
  }

  has(name: string): boolean {
    return this.files.some((file) => file.has(name));
  }

  /** As `has`, but false for the empty placeholder that some trainers save for a shared tensor. */
  hasValues(name: string): boolean {
    return this.files.some((file) => file.hasValues(name));
  }

  vector(name: string, length: number): Float32Array {
    return this.tensor(name, [length]).read(0, length);
  }

  close(): void {
    for (const file of this.files.splice(0)) file.close();
  }
}
