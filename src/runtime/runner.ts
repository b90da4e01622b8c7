import fs from 'node:fs';
import type { ShiftBound } from '../decoding/acceptance/shift-bound.js';
import type { LatencyModel } from '../decoding/latency-model.js';
import type { Precision, Reporter } from '../model/settings.js';
import type { SpdDrafter } from '../model/speculator/spd.js';
import { Speculator } from '../model/speculator/speculator.js';
import { reportRebuild } from '../model/weights/store.js';
import { loadShiftBound } from './arc-calibration.js';
import { latencyModelOf } from './cost-models.js';
import { arithmeticOf, labelOf } from './engines.js';
import type { Model } from './model.js';
import { Follower } from './parallel/follower.js';
import { Leader } from './parallel/leader.js';
import { linkInMemory, type ShardLink } from './parallel/link.js';
import { loadPart } from './parallel/load-part.js';
import { readProfile, writeProfile } from './profile-file.js';
import { profileLatency } from './profiling.js';
import { openSources, profileFile, type RunnerSpec, type Sources } from './runner-spec.js';
import { Encoder } from './speculators/encoder.js';
import { ExitHead } from './speculators/exit-head.js';

/** A loaded model, and what its passes cost here. The caller releases it. */
export interface Runner {
  readonly model: Model;
  readonly precision: Precision;
  /** As `labelOf` and `arithmeticOf` name them. */
  readonly engine: string;
  readonly arithmetic: string;
  readonly latency: LatencyModel;
  /** For the speculators that it makes features for. */
  readonly encoders: readonly Encoder[];
  /** Its passes stop at this layer for their hook. */
  readonly exit?: ExitHead | undefined;
  readonly spd?: SpdDrafter | undefined;
  /** If it has a calibration for ARC-Decode. */
  readonly shiftBound?: ShiftBound | undefined;
  /** If the model is the first of several shards. */
  readonly leader?: Leader | undefined;
  release(): void;
}

/** Reaches the shards after the first, and resolves once each has loaded its part. */
export type Connect = (spec: RunnerSpec) => Promise<ShardLink[]>;

/** The other shards, taking turns with the first in this thread. */
async function joinInMemory(
  spec: RunnerSpec,
  sources: Sources,
  count: number,
  reporter: Reporter,
): Promise<ShardLink[]> {
  const links: ShardLink[] = [];
  for (let rank = 1; rank < count; rank++) {
    const [ours, theirs] = linkInMemory(`shard ${rank}`);
    const group = new Follower(theirs, { rank, count });
    const model = await loadPart(spec, sources, { rank, count }, { group }, reporter);
    void group.serve(model).then(() => model.release());
    links.push(ours);
  }
  return links;
}

/** Converts the model and measures its passes first, unless the cache has both. Without `connect`, all shards run here. */
export async function loadRunner(spec: RunnerSpec, reporter: Reporter, connect?: Connect): Promise<Runner> {
  const { source, precision, shards = 1 } = spec;
  const closers: (() => void)[] = [];
  const release = () => {
    for (const close of closers.splice(0).reverse()) close();
  };
  const owned = <T extends { close(): void } | { release(): void }>(thing: T): T => {
    closers.push(() => ('release' in thing ? thing.release() : thing.close()));
    return thing;
  };
  try {
    const sources = openSources(spec, (close) => closers.push(close));
    const { checkpoint, spd } = sources;
    const speculators = (spec.speculators ?? []).map(({ source }) => owned(new Speculator(source, checkpoint)));
    const states = [...new Set(speculators.flatMap(({ design }) => design.states))];
    const count = spd?.tracks ?? shards;
    const links = connect && shards > 1 ? await connect(spec) : await joinInMemory(spec, sources, count, reporter);
    const leader = spd || count > 1 ? owned(new Leader(links)) : undefined;
    const extras = { group: leader, states, cuts: spec.exit ? [spec.exit.layer] : [] };
    const model = owned(await loadPart(spec, sources, { rank: 0, count }, extras, reporter));
    const encoders: Encoder[] = [];
    for (const [index, speculator] of speculators.entries()) {
      const how = { ...spec, precision: spec.speculators![index]!.precision };
      encoders.push(owned(await Encoder.load(speculator, how, states)));
    }
    const exit = spec.exit && owned(await ExitHead.load(spec.exit, checkpoint, spec));
    // The first pass is slow, and would give the latency model a false start.
    await model.read([0]);
    const file = profileFile(model.weights.folder, spec);
    let profile = readProfile(file);
    if (!profile) {
      if (fs.existsSync(file)) reportRebuild(`${file} is damaged`, reporter);
      reporter.info(`Timing ${source.name} in ${precision} (threads: ${spec.threads}) on this machine…`);
      profile = await profileLatency(model);
      writeProfile(file, labelOf(spec), profile);
    }
    const shiftBound = spec.calibration && (await loadShiftBound(spec.calibration, model, checkpoint, reporter));
    return {
      model,
      precision,
      engine: labelOf(spec),
      arithmetic: arithmeticOf(spec.engine, shards),
      latency: latencyModelOf(spec, checkpoint.architecture, profile),
      encoders,
      exit,
      spd,
      shiftBound,
      leader,
      release,
    };
  } catch (error) {
    release();
    throw error;
  }
}
