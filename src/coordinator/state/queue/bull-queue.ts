import { randomUUID } from 'node:crypto';
import { Queue, Worker } from 'bullmq';
import { endsWithin } from '../../../concurrency/async.js';
import { MAX_PRIORITY } from '../../../options/generation.js';
import type { RedisConnection } from '../../../services/redis/connection.js';
import { type JobQueue, type Lease, MAX_LISTED, TAKE_WAIT_MS } from './job-queue.js';

/**
 * A dead coordinator's jobs move after the lock and up to two checks: about 6 s, where the defaults take up to a minute.
 * No pass runs in a coordinator, so a lock this short is safe. Rolling crashes can stall one job several times.
 */
const LOCKS = { lockDuration: 5000, stalledInterval: 1000, maxStalledCount: 10 };
const RENEW_MS = 1000;
const CLOSE_MS = 1000;

/**
 * The queue that a cluster shares, in BullMQ. Jobs are fetched one by one, since how many may run depends on the
 * workers' room and is not a fixed concurrency.
 */
export class BullQueue implements JobQueue {
  private readonly queue: Queue;
  private readonly worker: Worker;
  /** The jobs that this coordinator has taken, by their lock tokens. */
  private readonly held = new Map<string, { job: string; lost: AbortController }>();
  private readonly renewal = setInterval(() => this.renew().catch(() => {}), RENEW_MS);

  constructor(
    private readonly redis: RedisConnection,
    prefix: string,
  ) {
    const shared = { connection: redis.commands, prefix };
    this.queue = new Queue('jobs', { ...shared, streams: { events: { maxLen: 100 } } });
    this.worker = new Worker('jobs', null, { ...shared, ...LOCKS, drainDelay: TAKE_WAIT_MS / 1000 });
    // RedisConnection reports the connection's errors itself.
    this.queue.on('error', () => {});
    this.worker.on('error', () => {});
    this.worker.startStalledCheckTimer().catch(() => {});
  }

  async add(job: string, priority: number): Promise<void> {
    const options = { jobId: job, priority: priority + MAX_PRIORITY + 1, removeOnComplete: true, removeOnFail: true };
    await this.queue.add('request', {}, options);
  }

  async remove(job: string): Promise<void> {
    await this.queue.remove(job);
  }

  depth(): Promise<number> {
    return this.queue.getJobCountByTypes('waiting', 'prioritized');
  }

  async list(): Promise<string[]> {
    return (await this.queue.getRanges(['waiting', 'prioritized'], 0, MAX_LISTED - 1, true)).slice(0, MAX_LISTED);
  }

  async take(preferred?: string): Promise<Lease | undefined> {
    // BullMQ hands out only the first job, so this one is moved to the front. It may have gone meanwhile.
    const wanted = preferred === undefined ? undefined : await this.queue.getJob(preferred);
    await wanted?.changePriority({ priority: 0, lifo: true }).catch(() => {});
    const token = randomUUID();
    const taken = await this.worker.getNextJob(token);
    if (!taken) return undefined;
    const job = taken.id!;
    const lost = new AbortController();
    this.held.set(token, { job, lost });
    // If this fails the lock lapses, and the job comes round again.
    const release = async (move: Promise<unknown>) => {
      this.held.delete(token);
      await move.catch(() => {});
    };
    return {
      job,
      token,
      lost: lost.signal,
      exhausted: Boolean(taken.deferredFailure),
      finish: () => release(taken.moveToCompleted(null, token, false)),
      giveBack: () => release(taken.moveToWait(token)),
    };
  }

  async close(): Promise<void> {
    clearInterval(this.renewal);
    await endsWithin(Promise.allSettled([this.worker.close(true), this.queue.close()]), CLOSE_MS);
  }

  private async renew(): Promise<void> {
    const held = [...this.held];
    if (held.length === 0 || !this.redis.up) return;
    const jobs = held.map(([, { job }]) => job);
    const tokens = held.map(([token]) => token);
    const failed = await this.worker.extendJobLocks(jobs, tokens, LOCKS.lockDuration);
    for (const [, { job, lost }] of held) if (failed.includes(job)) lost.abort();
  }
}
