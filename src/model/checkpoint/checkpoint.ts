import path from 'node:path';
import type { Architecture } from '../families/architecture.js';
import { readArchitecture } from '../families/index.js';
import { readJson } from '../files.js';
import { EXCERPT, type ModelSource } from './layout.js';
import { TensorFiles } from './tensor-files.js';

/** A language model's architecture and tensors. The caller closes it. */
export class Checkpoint extends TensorFiles {
  readonly architecture: Architecture;
  /** If it is an excerpt, the `valuesIdentity` of the whole. */
  excerptOf: string | undefined;

  constructor(source: ModelSource) {
    const architecture = readArchitecture(source);
    const identity = readJson(path.join(source.folder, EXCERPT))?.identity;
    super(source);
    this.excerptOf = typeof identity === 'string' ? identity : undefined;
    this.architecture = architecture;
  }
}

export function withCheckpoint<T>(source: ModelSource, use: (checkpoint: Checkpoint) => T): T {
  const checkpoint = new Checkpoint(source);
  try {
    return use(checkpoint);
  } finally {
    checkpoint.close();
  }
}
