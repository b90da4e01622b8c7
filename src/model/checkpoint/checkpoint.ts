import path from 'node:path';
import type { Architecture } from '../families/architecture.js';
import { readArchitecture } from '../families/index.js';
import { digest, readJson } from '../files.js';
import { EXCERPT, type ModelSource } from './layout.js';
import { TensorFiles } from './tensor-files.js';

/** What every family calls an output head that is not tied to the embeddings. */
const STORED_HEAD = 'lm_head';

/** A language model's architecture and tensors. The caller closes it. */
export class Checkpoint extends TensorFiles {
  readonly architecture: Architecture;
  /**
   * Whether the config ties the head, yet the weights hold one too. The stored head is then used: see stored-head.ts.
   */
  readonly storesTiedHead: boolean;
  /** If this checkpoint is an excerpt, the `valuesIdentity` of the whole checkpoint that it was taken from. */
  excerptOf: string | undefined;

  constructor(source: ModelSource) {
    const architecture = readArchitecture(source);
    const identity = readJson(path.join(source.folder, EXCERPT))?.identity;
    super(source);
    this.excerptOf = typeof identity === 'string' ? identity : undefined;
    this.storesTiedHead = architecture.head === architecture.embedding && this.hasValues(`${STORED_HEAD}.weight`);
    this.architecture = this.storesTiedHead ? { ...architecture, head: STORED_HEAD } : architecture;
  }

  /**
   * Differs for a stored tied head, so that weights which the first release converted without that head are not found.
   */
  override get fingerprint(): string {
    return this.storesTiedHead ? digest(`${super.fingerprint} ${STORED_HEAD}`) : super.fingerprint;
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
