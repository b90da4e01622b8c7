// Which model a worker runs and how, and where its weights and timings are cached. Importing this file loads no engine.

import os from 'node:os';
import path from 'node:path';
import type { LatencyProfile } from '../decoding/latency-model.js';
import { Checkpoint } from '../model/checkpoint/checkpoint.js';
import type { ModelSource } from '../model/checkpoint/layout.js';
import { CPU, isPortable } from '../model/device.js';
import { digest } from '../model/files.js';
import { isQuantised, type Precision } from '../model/settings.js';
import { SpdCheckpoint } from '../model/speculator/spd.js';
import { faultsIn } from '../model/weights/inspect.js';
import { checkTensors } from '../model/weights/projections.js';
import { weightsFolder } from '../model/weights/weights-folder.js';
import { UNSHARDED } from './collective.js';
import type { CostModelName } from './cost-models.js';
import { capabilitiesOf, type EngineSpec } from './engine.js';
import { labelOf } from './engines.js';
import { readProfile } from './profile-file.js';

export interface RunnerSpec extends EngineSpec {
  readonly source: ModelSource;
  readonly precision: Precision;
  /** A target's logits decide the text, so it must get the same in any pass. A drafter takes the quickest way. */
  readonly role: 'target' | 'drafter';
  /** How many processes the model is split over. */
  readonly shards?: number | undefined;
  /** The most sequences in one pass. */
  readonly sequences: number;
  readonly cacheDir: string;
  readonly costModel?: CostModelName | undefined;
  /** The target, if the source is an SPD drafter, which shares its embeddings and head. */
  readonly draftsFor?: ModelSource | undefined;
}

export interface KvLimits {
  /** The limit on the bytes of all KV caches together, cached prefixes included. */
  readonly kvCacheBytes: number;
  /** How many ended sequences' caches to keep. With 0 no prefix is reused. */
  readonly prefixCache: number;
}

/** What a runner's weights are read from. With an SPD drafter, the checkpoint is its target's. */
export interface WeightSources {
  readonly checkpoint: Checkpoint;
  readonly spd?: SpdCheckpoint | undefined;
  /** Set if the model always runs as this many shards, as an SPD drafter's tracks do. */
  readonly fixedShards?: number | undefined;
}

/** Opens the files that a runner's weights are read from. `onClose` is given a function to close each of them. */
export function openSources({ source, draftsFor }: RunnerSpec, onClose: (close: () => void) => void): WeightSources {
  const checkpoint = new Checkpoint(draftsFor ?? source);
  onClose(() => checkpoint.close());
  const spd = draftsFor && new SpdCheckpoint(source, checkpoint);
  if (spd) onClose(() => spd.close());
  return { checkpoint, spd, fixedShards: spd?.tracks };
}

/** Whether a token's logits must have the same bits in any pass. onnx/exactness.ts says why f32 is exempt. */
export function needsExactness({ role, precision }: RunnerSpec): boolean {
  return role === 'target' && precision !== 'f32';
}

/** Whether the runner's keys and values will be in its own memory, so that it can send them to a drafter. */
export function exportsCache(spec: RunnerSpec): boolean {
  return capabilitiesOf(spec, spec.shards).exportsCache;
}

/** Where one shard's weights are cached. */
export function partFolder(spec: RunnerSpec, source: { fingerprint: string }, { rank, count } = UNSHARDED): string {
  const { cacheDir, engine, precision, device = CPU } = spec;
  const blocks = device.provider !== 'cpu' && isQuantised(precision) ? '-blocks' : '';
  return `${weightsFolder(cacheDir, engine, source, precision)}${blocks}${count > 1 ? `-${rank}-of-${count}` : ''}`;
}

/**
 * The file of a latency profile. A cache may be shared between machines, so it is named for the processor, the threads
 * and the kernels too.
 */
export function profileFile(folder: string, spec: RunnerSpec): string {
  const { threads, shards = 1, device = CPU } = spec;
  const elsewhere = isPortable(device) ? [device.provider, device.index, device.buckets] : [];
  const kernels = spec.engine === 'native' ? labelOf(spec) : needsExactness(spec);
  const conditions = [os.cpus()[0]?.model, os.cpus().length, threads, kernels, ...elsewhere];
  return path.join(folder, `latency-${digest(JSON.stringify(shards > 1 ? [...conditions, shards] : conditions))}.json`);
}

/**
 * Returns the cached profile only if the runner would load without converting or measuring anything. Throws for a
 * damaged checkpoint.
 */
export function preparedProfile(spec: RunnerSpec): LatencyProfile | undefined {
  const closers: (() => void)[] = [];
  try {
    const { checkpoint, spd, fixedShards } = openSources(spec, (close) => closers.unshift(close));
    const count = fixedShards ?? spec.shards ?? 1;
    const folders = Array.from({ length: count }, (_, rank) => partFolder(spec, spd ?? checkpoint, { rank, count }));
    const profile = readProfile(profileFile(folders[0]!, spec));
    // A shard that runs on another host has no folder here, which is no fault.
    if (profile && folders.every((folder) => faultsIn(folder).length === 0)) return profile;
    checkTensors(checkpoint);
    return undefined;
  } finally {
    for (const close of closers) close();
  }
}
