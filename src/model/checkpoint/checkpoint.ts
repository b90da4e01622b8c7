import type { Architecture } from '../families/architecture.js';
import { readArchitecture } from '../families/index.js';
import type { ModelSource } from './layout.js';
import { TensorFiles } from './tensor-files.js';

/** A language model's architecture and tensors. The caller closes it. */
export class Checkpoint extends TensorFiles {
  readonly architecture: Architecture;

  constructor(source: ModelSource) {
    const architecture = readArchitecture(source);
    super(source);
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
