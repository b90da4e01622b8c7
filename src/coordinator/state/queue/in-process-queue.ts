import { randomUUID } from 'node:crypto';
import { Notifier } from '../../../concurrency/async.js';
import { type JobQueue, type Lease, MAX_LISTED, TAKE_WAIT_MS } from './job-queue.js';

/** The queue of a coordinator that has no Redis. */
export class InProcessQueue implements JobQueue {
  private waiting: { job: string; priority: number }[] = [];
  private readonly taken = new Set<string>();
  private readonly changed = new Notifier();
  private readonly closed = new AbortController();

  async add(job: string, priority: number): Promise<void> {
    if (this.taken.has(job) || this.waiting.some((other) => other.job === job)) return;
    this.insert(job, priority, (other) => other <= priority);
  }

  async remove(job: string): Promise<void> {
    this.waiting = this.waiting.filter((other) => other.job !== job);
  }

  async depth(): Promise<number> {
    return this.waiting.length;
  }

  async list(): Promise<string[]> {
    return this.waiting.slice(0, MAX_LISTED).map(({ job }) => job);
  }

  async take(preferred?: string): Promise<Lease | undefined> {
    await this.changed.until(() => this.waiting.length > 0, { ms: TAKE_WAIT_MS, signal: this.closed.signal });
    const preferredAt = this.waiting.findIndex(({ job }) => job === preferred);
    const [next] = this.waiting.splice(Math.max(0, preferredAt), 1);
    if (!next) return undefined;
    const { job, priority } = next;
    this.taken.add(job);
    return {
      job,
      token: randomUUID(),
      lost: new AbortController().signal,
      exhausted: false,
      finish: async () => void this.taken.delete(job),
      giveBack: async () => {
        this.taken.delete(job);
        this.insert(job, priority, (other) => other < priority);
      },
    };
  }

  async close(): Promise<void> {
    this.closed.abort();
  }

  private insert(job: string, priority: number, staysAhead: (priority: number) => boolean): void {
    this.waiting.splice(this.waiting.findLastIndex((other) => staysAhead(other.priority)) + 1, 0, { job, priority });
    this.changed.notify();
  }
}
