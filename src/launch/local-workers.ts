import { randomBytes } from 'node:crypto';
import type { ServiceSettings } from '../coordinator/settings.js';
import type { WorkerPool } from '../coordinator/workers/worker-pool.js';
import type { DescribeResponse } from '../services/grpc/messages.js';
import { type ClusterCredentials, isGuarded } from '../services/network/credentials.js';
import type { WorkerRole } from '../services/redis/membership.js';
import type { Log } from '../services/telemetry/log.js';
import type { WorkerSettings } from '../worker/start-worker.js';
import { type StackPlan, servedBy } from './stack-plan.js';
import { Supervisor } from './supervisor.js';

export interface LocalWorkerOptions {
  /** The host at which other machines reach the workers. */
  readonly advertise?: string | undefined;
  /** Whether the workers record what they do, for `describe`. */
  readonly timeline?: boolean;
}

/** The workers that a stack runs as child processes, and the pool through which it reaches them. The caller stops them. */
export class LocalWorkers {
  /** The pool's code, which includes gRPC, is imported while the workers start. */
  readonly pool: Promise<WorkerPool>;
  private readonly credentials: ClusterCredentials;
  private readonly supervisors: Supervisor[] = [];

  constructor(
    private readonly plan: StackPlan,
    private readonly settings: ServiceSettings,
    private readonly options: LocalWorkerOptions,
    private readonly log: Log,
  ) {
    // Outside a cluster only this process may call the workers, so they get a secret that nobody else has.
    this.credentials = settings.redis
      ? settings.credentials
      : { ...settings.credentials, secret: randomBytes(32).toString('hex') };
    this.pool = import('../coordinator/workers/worker-pool.js').then(
      ({ WorkerPool }) => new WorkerPool(this.credentials, log),
    );
  }

  /** Starts a worker whose loop gets `spec`, and keeps it running. The target worker must be started first. */
  start(role: WorkerRole, spec: WorkerSettings['loop']): void {
    const { credentials, options } = this;
    const { redis, cluster: name, host, allowAnonymous, drainSeconds } = this.settings;
    const loop = { ...spec, timeline: options.timeline };
    const cluster = redis ? { redis, name, ...servedBy(role, this.plan) } : undefined;
    const isShared = redis && (isGuarded(credentials) || allowAnonymous);
    const listening = isShared ? { host, advertise: options.advertise } : { host: '127.0.0.1' };
    const worker = { loop, ...listening, port: 0, credentials, cluster, drainMs: 1000 * drainSeconds };
    this.supervisors.push(new Supervisor(role, worker, this.pool, this.log));
  }

  /** Resolves once every worker has loaded its models and reported its status. */
  async ready(): Promise<void> {
    await Promise.all(this.supervisors.map(({ link }) => link));
  }

  /** Asks each worker for its status. */
  async describe(): Promise<{ target: DescribeResponse; drafter: DescribeResponse | undefined }> {
    const [target, drafter] = await Promise.all(
      this.supervisors.map(async ({ link }) => (await link).client.describe()),
    );
    return { target: target!, drafter };
  }

  /** Stops the workers, and gives their sequences `drainMs` to end. */
  async stop(drainMs: number): Promise<void> {
    const stopping = this.supervisors.map((supervisor) => supervisor.stop(drainMs));
    (await this.pool).close();
    await Promise.all(stopping);
  }
}
