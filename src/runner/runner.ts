// Loads a model for a worker or a command: its weights, its other shards if it has any, and its timings.
import fs from 'node:fs';
import type { LatencyModel, LatencyProfile } from '../decoding/latency-model.js';
import type { Checkpoint } from '../model/checkpoint/checkpoint.js';
import type { Precision, Reporter } from '../model/settings.js';
import { reportRebuild } from '../model/weights/store.js';
import { latencyModelOf } from '../runtime/cost-models.js';
import { arithmeticOf, labelOf } from '../runtime/engines.js';
import type { Model, ModelOptions } from '../runtime/model.js';
import { readProfile, writeProfile } from '../runtime/profile-file.js';
import { profileLatency } from '../runtime/profiling.js';
import { openSources, profileFile, type RunnerSpec } from '../runtime/runner-spec.js';
import { connectShards, type ShardedSpec } from '../sharding/connect.js';
import { loadShardsInThread } from '../sharding/in-thread.js';
import { ShardLeader } from '../sharding/leader.js';
import { loadPart } from '../sharding/load-part.js';

/** A loaded model, and what its passes cost on this machine. The caller releases it. */
export interface Runner {
  readonly model: Model;
  /** The checkpoint that the model came from. It stays open until `release`. */
  readonly checkpoint: Checkpoint;
  readonly precision: Precision;
  /** The engine and its kernels, such as `native/avx2`. */
  readonly engine: string;
  /** Names how the model rounds. Two runners with the same arithmetic give a seed the same text. */
  readonly arithmetic: string;
  readonly latency: LatencyModel;
  /** Set if the model is the first of several shards. It reports on the others, and rejects when one is lost. */
  readonly leader?: ShardLeader | undefined;
  release(): void;
}

export interface RunnerOptions extends Pick<ModelOptions, 'states' | 'cuts'> {
  /** Runs the shards after the first as processes of their own. By default they take turns in this thread. */
  readonly shardProcesses?: boolean;
}

/** Reads the model's timings from the cache, or measures and stores them. */
async function profileOf(model: Model, spec: RunnerSpec, reporter: Reporter): Promise<LatencyProfile> {
  // The first pass is slow, and would give the latency model a false start.
  await model.read([0]);
  const file = profileFile(model.weights.folder, spec);
  const cached = readProfile(file);
  if (cached) return cached;
  if (fs.existsSync(file)) reportRebuild(`${file} is damaged`, reporter);
  reporter.info(`Timing ${spec.source.name} in ${spec.precision} (threads: ${spec.threads}) on this machine…`);
  const profile = await profileLatency(model);
  writeProfile(file, labelOf(spec), profile);
  return profile;
}

/** Converts the model and times its passes first, unless the cache has both. */
export async function loadRunner(spec: ShardedSpec, reporter: Reporter, options: RunnerOptions = {}): Promise<Runner> {
  const { precision, shards = 1 } = spec;
  const { shardProcesses = false, states = [], cuts = [] } = options;
  const closers: (() => void)[] = [];
  const release = () => {
    for (const close of closers.splice(0).reverse()) close();
  };
  try {
    const sources = openSources(spec, (close) => closers.push(close));
    const { checkpoint, fixedShards } = sources;
    const count = fixedShards ?? shards;
    const links =
      shardProcesses && shards > 1
        ? await connectShards(spec, reporter)
        : await loadShardsInThread(spec, sources, count, reporter);
    const leader = fixedShards || count > 1 ? new ShardLeader(links) : undefined;
    closers.push(() => leader?.close());
    const model = await loadPart(spec, sources, { rank: 0, count }, { group: leader, states, cuts }, reporter);
    closers.push(() => model.release());
    const latency = latencyModelOf(spec, checkpoint.architecture, await profileOf(model, spec, reporter));
    const arithmetic = arithmeticOf(spec.engine, shards);
    return { model, checkpoint, precision, engine: labelOf(spec), arithmetic, latency, leader, release };
  } catch (error) {
    release();
    throw error;
  }
}
