import path from 'node:path';
import { readsCache, shippedFor } from '../drafting/find-speculator.js';
import type { ScheduleSpec } from '../drafting/loop/draft-loop.js';
import { chooseDrafters, type DraftingSpec, speculatorsOf } from '../drafting/setup/choose-drafters.js';
import { findSpeculator } from '../drafting/setup/find-trained.js';
import { invalid } from '../errors.js';
import {
  type CalibrationSpec,
  cachedCalibration,
  needsCalibrating,
  readCalibration,
} from '../model/arc/calibration-file.js';
import { withCheckpoint } from '../model/checkpoint/checkpoint.js';
import { modelIdentity, weightsIdentity } from '../model/checkpoint/identity.js';
import type { ModelSource } from '../model/checkpoint/layout.js';
import { resolveModel } from '../model/checkpoint/resolve.js';
import { warnOfUntiedHead } from '../model/checkpoint/stored-head.js';
import type { Device } from '../model/device.js';
import { readArchitecture } from '../model/families/index.js';
import type { Reporter } from '../model/settings.js';
import { settle } from '../options/option.js';
import type { BatchOptions, RoleOptions } from '../options/service.js';
import { STACK_OPTIONS, type StackOptions } from '../options/stack.js';
import type { TargetSpec } from '../runner/add-ons.js';
import { arithmeticOf, chooseEngine } from '../runtime/engines.js';
import { exportsCache, type KvLimits, preparedProfile, type RunnerSpec } from '../runtime/runner-spec.js';
import { reportDamagedNetworks } from '../runtime/speculators/cached-networks.js';
import type { ClusterCredentials } from '../services/network/credentials.js';
import { deviceOf } from '../services/process/affinity.js';
import { ChildProgram } from '../services/process/child-program.js';
import { defaultCacheDir, defaultKvCacheBytes, defaultThreads, hubSettings } from '../services/process/environment.js';
import type { Member, WorkerRole } from '../services/redis/membership.js';
import type { Log } from '../services/telemetry/log.js';
import { checkShardCount } from '../sharding/megatron.js';
import { guideOf, planExit } from './exit-plan.js';

/** What each worker is started with. */
export interface StackPlan {
  readonly target: TargetSpec;
  readonly drafting: DraftingSpec & ScheduleSpec;
}

/** For each of the processes that share a device's cores. */
const threadsOn = ({ cores }: Device, processes: number) =>
  Math.max(1, Math.floor((cores?.length ?? defaultThreads()) / processes));

function shardCount({ tensorParallel, shards }: StackOptions): number {
  if (shards.length === 0) return tensorParallel ?? 1;
  const repeated = shards.find((address, at) => shards.indexOf(address) < at);
  if (repeated) throw invalid(`--shards names ${repeated} twice`);
  const count = shards.length + 1;
  if ((tensorParallel ?? count) !== count)
    throw invalid(`--tensor-parallel is ${tensorParallel}, but the target and those in --shards make ${count}`);
  return count;
}

/** A named file is checked now, before the slow steps. */
function planCalibration(name: string, { source, cacheDir }: RunnerSpec): CalibrationSpec {
  return withCheckpoint(source, (checkpoint) => {
    if (name === 'auto') return { file: cachedCalibration(cacheDir, checkpoint), automatic: true };
    readCalibration(name, checkpoint);
    return { file: path.resolve(name), automatic: false };
  });
}

/** Fills in the stack's options that were left out. */
export function withDefaults<Given extends Partial<StackOptions>>(given: Given): Given & StackOptions {
  return { ...given, ...settle(STACK_OPTIONS, given, String) };
}

/** Finds or downloads the models. `credentials` are for shards on other hosts. */
export async function planStack(
  given: Partial<StackOptions & Pick<RoleOptions, 'startupTimeout'>>,
  maxBatch: number,
  reporter: Reporter,
  credentials: ClusterCredentials = {},
): Promise<StackPlan> {
  const options = withDefaults(given);
  const { model, precision, draft, draftPrecision, schedule, kappa, draftTensorParallel } = options;
  const [device, draftDevice] = [
    deviceOf(options.device, options.buckets),
    deviceOf(options.draftDevice, options.draftBuckets),
  ];
  const engine = chooseEngine(options.engine, device, reporter);
  const draftEngine = draft === 'none' ? engine : chooseEngine(options.engine, draftDevice, reporter);
  const [hub, shards] = [hubSettings(), shardCount(options)];
  const source = await resolveModel(model, hub, reporter);
  checkShardCount(readArchitecture(source), shards, '--tensor-parallel', source.name);
  const remote =
    options.shards.length > 0
      ? { addresses: options.shards, credentials, startupTimeout: given.startupTimeout }
      : undefined;
  const threads = options.threads ?? threadsOn(device, remote ? 1 : shards);
  const cacheDir = path.resolve(options.cacheDir ?? defaultCacheDir());
  warnOfUntiedHead(source, cacheDir, reporter);
  const target = {
    source,
    precision,
    role: 'target',
    engine,
    threads,
    device,
    shards,
    sequences: maxBatch,
    cacheDir,
  } as const;
  const drafting = await chooseDrafters({
    draft,
    target,
    hub,
    reporter,
    options,
    precision: draftPrecision,
    engine: draftEngine,
    device: draftDevice,
    shards: draftTensorParallel,
    threads:
      options.draftThreads ??
      (draftDevice.cores ? undefined : options.threads) ??
      threadsOn(draftDevice, draftTensorParallel),
  });
  const speculators = speculatorsOf(drafting);
  const exit = await planExit(options, source, reporter);
  // On one engine the target shares the speculators' weights with the drafters, whose plan has looked at them.
  reportDamagedNetworks({ ...target, exit, speculators: engine === draftEngine ? [] : speculators }, reporter);
  const competes = draftDevice.provider === 'cpu' && !draftDevice.cores;
  return {
    target: {
      ...target,
      remote,
      costModel: options.costModel,
      speculators,
      exit,
      calibration: options.calibration === undefined ? undefined : planCalibration(options.calibration, target),
    },
    drafting: { ...drafting, schedule, kappa, competes, guide: guideOf(options) },
  };
}

/** Whether it can make this speculator's features. */
export const canFeed = (target: RunnerSpec, source: ModelSource): boolean =>
  exportsCache(target) || !readsCache(source);

/** For a target with no draft worker of its own: `names` are the speculators that other workers may draft with. */
export async function withSpeculators(
  target: TargetSpec,
  names: readonly string[],
  reporter: Reporter,
): Promise<TargetSpec> {
  const sources: ModelSource[] = [];
  const fits = (source: ModelSource) => canFeed(target, source);
  for (const name of new Set(names)) {
    if (name === 'auto') sources.push(...shippedFor(target.source).filter(fits));
    else if (name !== 'none') sources.push(await findSpeculator(name, { target, hub: hubSettings(), reporter }));
  }
  const unfit = sources.find((source) => !fits(source));
  if (unfit)
    throw invalid(`--speculator ${unfit.name} reads keys and values, which are out of reach in shards and on WebGPU`);
  const speculators = sources.map((source) => ({ source, precision: 'q8' as const }));
  reportDamagedNetworks({ ...target, speculators, exit: undefined }, reporter);
  return { ...target, speculators };
}

/** The models that still need converting, timing or calibrating. */
export function unprepared({ target, drafting }: Partial<StackPlan>): TargetSpec[] {
  const drafters: TargetSpec[] = drafting?.drafters.flatMap(({ runner }) => runner ?? []) ?? [];
  return [...(target ? [target] : []), ...drafters].filter(
    (spec) => !preparedProfile(spec) || (spec.calibration && needsCalibrating(spec.calibration)),
  );
}

export async function prepare(specs: readonly TargetSpec[], log: Log): Promise<void> {
  if (specs.length === 0) return;
  const child = new ChildProgram('converter', new URL('./prepare-main.js', import.meta.url), specs, log);
  await child.ready.finally(() => child.kill());
}

/** What a target worker's loop is started with. */
export function targetLoopSpec({ target }: StackPlan, options: Partial<BatchOptions>): TargetSpec & KvLimits {
  const { kvCacheMb, prefixCache = target.sequences } = options;
  return { ...target, kvCacheBytes: kvCacheMb === undefined ? defaultKvCacheBytes() : kvCacheMb * 1e6, prefixCache };
}

/** What a worker tells its cluster that it serves. */
export function servedBy(
  role: WorkerRole,
  { target: { source, precision, engine, shards } }: StackPlan,
): Pick<Member, 'serves' | 'traits'> {
  const model = modelIdentity(source);
  if (role === 'draft-worker') return { serves: source.name, traits: { model } };
  const traits = { model, weights: weightsIdentity(source), precision, arithmetic: arithmeticOf(engine, shards) };
  return { serves: `${source.name} in ${precision}`, traits };
}
