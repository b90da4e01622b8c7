import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../errors.js';
import { Child } from '../../services/child-process.js';
import type { WorkerRole } from '../../services/redis/membership.js';
import type { Log } from '../../services/telemetry/log.js';
import type { WorkerSettings } from '../../services/worker.js';
import type { WorkerLink } from './worker-link.js';
import type { WorkerPool } from './worker-pool.js';

const FIRST_BACKOFF_MS = 100;
const MAX_BACKOFF_MS = 10_000;

/** Keeps one local worker running, and in the pool. One that stops answering is replaced. The caller stops it. */
export class Supervisor {
  /** The worker, once it is up and reporting. Rejects if this start fails. */
  link: Promise<WorkerLink>;
  private child: Child | undefined;
  private stopped = false;

  /** The workers are other programs: this names their files, and imports nothing of theirs. */
  constructor(
    private readonly role: WorkerRole,
    private readonly settings: WorkerSettings,
    private readonly pool: Promise<WorkerPool>,
    private readonly log: Log,
  ) {
    this.link = this.start();
    this.link.catch(() => {});
  }

  /** Gives its sequences this long to end. */
  async stop(drainMs: number): Promise<void> {
    this.stopped = true;
    await this.child?.stop(drainMs);
  }

  private async start(): Promise<WorkerLink> {
    const child = new Child(this.role, new URL(`../../${this.role}/main.js`, import.meta.url), this.settings, this.log);
    this.child = child;
    const [address, pool] = await Promise.all([child.ready, this.pool]);
    const link = pool.add(address);
    const lost = new AbortController();
    void link.lost.then(async (cause) => {
      lost.abort(new Error(`cannot use the ${this.role}: ${cause}`));
      if (!this.stopped) await child.kill();
    });
    await pool.changed.until(() => link.status !== undefined, { signal: lost.signal });
    lost.signal.throwIfAborted();
    void child.exited.then((cause) => this.restart(cause, FIRST_BACKOFF_MS));
    return link;
  }

  private restart(cause: unknown, backoffMs: number): void {
    if (this.stopped) return;
    this.log.warn(`${messageOf(cause)}; starting the ${this.role} again`);
    this.link = sleep(backoffMs, undefined, { ref: false }).then(() =>
      this.stopped ? Promise.reject(cause) : this.start(),
    );
    this.link.catch((error) => this.restart(error, Math.min(MAX_BACKOFF_MS, 4 * backoffMs)));
  }
}
