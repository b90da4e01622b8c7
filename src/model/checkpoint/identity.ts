// Short hashes by which processes on different machines can tell that they have the same model.
import fs from 'node:fs';
import path from 'node:path';
import { EXPERT } from '../families/architecture.js';
import { digest } from '../files.js';
import type { Checkpoint } from './checkpoint.js';
import { CONFIG, type ModelSource, TOKENIZER, VOCABULARY, weightNames } from './layout.js';

const SAMPLES = 256;
const SAMPLE_BYTES = 256;

/** A hash of the config and the vocabulary. A cluster's stored requests are filed under it, so it must never change. */
export function modelIdentity({ folder }: ModelSource): string {
  const files = [CONFIG, TOKENIZER, VOCABULARY].map((name) => path.join(folder, name)).filter(fs.existsSync);
  return digest(Buffer.concat(files.slice(0, 2).map((file) => fs.readFileSync(file))));
}

/** A hash of evenly spread samples of the weight files, which is enough to tell a fine-tuned model from its base. */
export function weightsIdentity({ folder }: ModelSource): string {
  const samples = weightNames(folder).map((name) => {
    const bytes = Buffer.alloc(SAMPLES * SAMPLE_BYTES);
    const file = fs.openSync(path.join(folder, name), 'r');
    const stride = fs.fstatSync(file).size / SAMPLES;
    for (let at = 0; at < SAMPLES; at++)
      fs.readSync(file, bytes, at * SAMPLE_BYTES, SAMPLE_BYTES, Math.floor(at * stride));
    fs.closeSync(file);
    return bytes;
  });
  return digest(Buffer.concat(samples));
}

/**
 * A hash of some values of every layer, which does not depend on how the tensors are divided among files. Speculators
 * name their target by it, so it must never change.
 */
export function valuesIdentity(checkpoint: Checkpoint): string {
  if (checkpoint.excerptOf) return checkpoint.excerptOf;
  const { embedding, layers } = checkpoint.architecture;
  const samples = [embedding, ...layers.flatMap(({ qkv, down }) => [qkv[0], down])].map((module) => {
    const { shape, read } = checkpoint.tensor(`${module.replace(EXPERT, '0')}.weight`);
    const values = shape.reduce((size, side) => size * side, 1);
    return new Uint8Array(read(0, Math.min(SAMPLES, values)).buffer);
  });
  return digest(Buffer.concat(samples));
}
