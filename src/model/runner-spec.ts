// Which model a worker runs and how, and where what it needs is cached. This loads no runtime.
import os from 'node:os';
import path from 'node:path';
import type { LatencyProfile } from '../decoding/latency-model.js';
import { withCheckpoint } from './checkpoint/checkpoint.js';
import type { ModelSource } from './checkpoint/layout.js';
import { digest, readJson } from './files.js';
import type { Precision } from './settings.js';
import { checkTensors } from './weights/projections.js';
import { readWeights } from './weights/weight-file.js';
import { weightsFolder } from './weights/weights-folder.js';

export const PROFILE_VERSION = 1;

export interface RunnerSpec {
  readonly source: ModelSource;
  readonly precision: Precision;
  /** A target's logits decide the text, so it must get the same in any pass. A drafter takes the quickest way. */
  readonly role: 'target' | 'drafter';
  readonly threads: number;
  /** The most sequences in one pass. */
  readonly sequences: number;
  readonly cacheDir: string;
  /** Those that it makes features for. */
  readonly speculators?: readonly SpeculatorSpec[];
}

/** A trained drafter, part of which runs in the target. */
export interface SpeculatorSpec {
  readonly source: ModelSource;
  readonly precision: Precision;
}

export interface KvLimits {
  /** For all caches together, cached prefixes included. */
  readonly kvCacheBytes: number;
  /** How many ended sequences' caches to keep. With 0 no prefix is reused. */
  readonly prefixCache: number;
}

export function needsExactness({ role, precision }: RunnerSpec): boolean {
  return role === 'target' && precision !== 'f32';
}

/** A cache may be shared between machines, so a profile is named for the processor and the threads too. */
export function profileFile(folder: string, spec: RunnerSpec): string {
  const conditions = [os.cpus()[0]?.model, os.availableParallelism(), spec.threads, needsExactness(spec)];
  return path.join(folder, `latency-${digest(JSON.stringify(conditions))}.json`);
}

/** Undefined if it is missing, damaged or of another version. */
export function readProfile(file: string): LatencyProfile | undefined {
  try {
    const stored = readJson(file);
    return stored?.version === PROFILE_VERSION ? (stored.profile as LatencyProfile) : undefined;
  } catch {
    return undefined;
  }
}

/** Whether the runner would load without converting or measuring anything. Throws for a damaged checkpoint. */
export function isPrepared(spec: RunnerSpec): boolean {
  return withCheckpoint(spec.source, (checkpoint) => {
    const folder = weightsFolder(spec.cacheDir, checkpoint, spec.precision);
    if (readWeights(folder)) return readProfile(profileFile(folder, spec)) !== undefined;
    checkTensors(checkpoint);
    return false;
  });
}
