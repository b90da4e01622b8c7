import { randomBytes } from 'node:crypto';
import type { Service } from '../coordinator/service.js';
import { privateSettings, type ServiceSettings } from '../coordinator/settings.js';
import { isRule, RULES } from '../decoding/acceptance/index.js';
import type { Device } from '../model/device.js';
import type { TreeOptions } from '../options/generation.js';
import type { BatchOptions } from '../options/service.js';
import type { StackOptions } from '../options/stack.js';
import type { ServedModel } from '../requests/validation.js';
import type { DescribeResponse } from '../services/grpc/messages.js';
import { type ClusterCredentials, isGuarded } from '../services/network/credentials.js';
import type { WorkerRole } from '../services/redis/membership.js';
import type { Log } from '../services/telemetry/log.js';
import { ownAndShipped, planEdgeDrafters } from './edge-drafters-plan.js';
import { chooseSchedule, mayGainBySplit, splitsOf } from './schedule-plan.js';
import { servedModelOf } from './served-model.js';
import {
  planStack,
  prepare,
  type StackPlan,
  servedBy,
  targetLoopSpec,
  unprepared,
  withDefaults,
} from './stack-plan.js';
import { Supervisor } from './supervisor.js';

export interface LocalStackOptions extends Partial<StackOptions & TreeOptions & BatchOptions> {
  readonly maxBatch: number;
  /** If not given, it serves gRPC on a free loopback port. */
  readonly service?: ServiceSettings | undefined;
  /** The host at which other machines reach its workers. */
  readonly advertise?: string | undefined;
  /** What edge clients may download; nothing if not given. */
  readonly edgeDraft?: readonly string[];
  /** Whether the workers record what they do, for `describeWorkers`. */
  readonly timeline?: boolean;
}

/** A coordinator in this process, and its workers in theirs. The caller stops it. */
export interface LocalStack extends Omit<Service, 'stop'> {
  readonly edgeDrafters: readonly string[];
  describeWorkers(): Promise<{ target: DescribeResponse; drafter: DescribeResponse | undefined }>;
  /** Gives running requests this long to end. */
  stop(graceMs?: number): Promise<void>;
}

/** The plan to run, or under the auto schedule that and its rivals. */
async function candidatePlans(
  options: LocalStackOptions & StackOptions,
  credentials: ClusterCredentials,
  log: Log,
): Promise<StackPlan[]> {
  const planWith = (changes: Partial<StackOptions>) =>
    planStack({ ...options, ...changes }, options.maxBatch, log, credentials);
  const plan = await planWith(options.draft === 'none' ? { schedule: 'serial' } : {});
  const splits = options.draft === 'none' ? [] : splitsOf(plan, options);
  if (options.schedule === 'mirror' && splits[0]) return [await planWith(splits[0])];
  return [
    plan,
    ...(options.schedule === 'auto' && mayGainBySplit(plan) ? await Promise.all(splits.map(planWith)) : []),
  ];
}

/** `check` sees the model before the slow steps, so that it can refuse bad input at once. */
export async function startLocalStack(
  given: LocalStackOptions,
  log: Log,
  check: (servedModel: ServedModel) => unknown = () => {},
): Promise<LocalStack> {
  const { service: settings = privateSettings() } = given;
  const calibrated = settings.allowLossy.some((name) => isRule(name) && RULES[name].calibrated);
  const options = withDefaults({ ...given, calibration: given.calibration ?? (calibrated ? 'auto' : undefined) });
  const redis = settings.redis
    ? await (await import('../services/redis/connection.js')).RedisConnection.open(
        settings.redis,
        log,
        settings.startupTimeout,
      )
    : undefined;
  const supervisors: Supervisor[] = [];
  let service: Service | undefined;
  // Outside a cluster nobody else has any business with the workers.
  const credentials = redis
    ? settings.credentials
    : { ...settings.credentials, secret: randomBytes(32).toString('hex') };
  const loadPool = async () => new (await import('../coordinator/workers/worker-pool.js')).WorkerPool(credentials, log);
  let pool: ReturnType<typeof loadPool> | undefined;
  const stop = async (graceMs = 0) => {
    const deadline = performance.now() + graceMs;
    await service?.stop(graceMs);
    const stopping = supervisors.map((worker) => worker.stop(redis ? Math.max(0, deadline - performance.now()) : 0));
    (await pool)?.close();
    redis?.close();
    await Promise.all(stopping);
  };
  try {
    const plans = await candidatePlans(options, settings.credentials, log);
    let plan = plans[0]!;
    const inspect = async () => {
      const servedModel = servedModelOf(plan.target.source, options, settings);
      await check(servedModel);
      return servedModel;
    };
    const edgeDrafters = await planEdgeDrafters(plan.target, options.edgeDraft ?? [], () => ownAndShipped(plan), log);
    const cold = plans.flatMap(unprepared);
    const inspected = cold.length > 0 ? await inspect() : undefined;
    await prepare(cold, log);
    const chooses = options.schedule === 'auto' && plan.drafting.drafters.length > 0;
    const choice = chooses ? chooseSchedule(plan, plans.slice(1)) : undefined;
    plan = choice?.plan ?? plan;

    // On a warm start, everything from here on loads while the workers do.
    pool = loadPool();
    const shared = redis && (isGuarded(credentials) || settings.allowAnonymous);
    const supervise = (role: WorkerRole, spec: { readonly device?: Device | undefined }) => {
      const loop = { ...spec, timeline: options.timeline };
      const cluster = settings.redis
        ? { redis: settings.redis, name: settings.cluster, ...servedBy(role, plan) }
        : undefined;
      const listening = shared ? { host: settings.host, advertise: options.advertise } : { host: '127.0.0.1' };
      const worker = { loop, ...listening, port: 0, credentials, cluster, drainMs: 1000 * settings.drainSeconds };
      supervisors.push(new Supervisor(role, worker, pool!, log));
    };
    supervise('target-worker', targetLoopSpec({ ...plan, target: { ...plan.target, ...edgeDrafters } }, options));
    if (plan.drafting.drafters.length > 0) supervise('draft-worker', plan.drafting);
    const { startService } = await import('../coordinator/service.js');
    const servedModel = inspected ?? (await inspect());
    if (choice) log.info(`--schedule auto chose ${choice.reason}`);
    const describeWorkers = async () => {
      const [target, drafter] = await Promise.all(supervisors.map(async ({ link }) => (await link).client.describe()));
      return { target: target!, drafter };
    };
    await Promise.all(supervisors.map(({ link }) => link));
    const cluster = redis && { redis, ...servedBy('target-worker', plan) };
    service = await startService(settings, { servedModel, pool: await pool, log, cluster });
    return { ...service, edgeDrafters: edgeDrafters.downloads.map(({ name }) => name), describeWorkers, stop };
  } catch (error) {
    await stop();
    throw error;
  }
}
