import { setTimeout as sleep } from 'node:timers/promises';
import { Child } from './child-process.js';
import type { WorkerClient } from './worker-client.js';

const FIRST_BACKOFF_MS = 100;
const MAX_BACKOFF_MS = 10_000;

export interface Supervision {
  /** A worker died or could not be started again. */
  warn(message: string): void;
  /** A worker came up or went down. */
  changed(): void;
}

/** Keeps one local worker running. The caller stops it. */
export class Supervisor {
  /** Undefined while the worker is down. */
  client: WorkerClient | undefined;
  private next: Promise<WorkerClient>;
  private child: Child | undefined;
  private stopped = false;

  /** The workers are other programs: this names their files, and imports nothing of theirs. */
  constructor(
    private readonly role: 'target-worker' | 'draft-worker',
    private readonly settings: object,
    private readonly supervision: Supervision,
  ) {
    this.next = this.start();
    this.next.catch(() => {});
  }

  /** The worker, once it is up. If it is `failed`, which may be frozen, it is replaced first. */
  async connect(failed?: WorkerClient): Promise<WorkerClient> {
    if (failed && failed === this.client) await this.child?.kill();
    return this.next;
  }

  async stop(): Promise<void> {
    this.stopped = true;
    await this.child?.kill();
  }

  private async start(): Promise<WorkerClient> {
    const child = new Child(this.role, new URL(`../${this.role}/main.js`, import.meta.url), this.settings, () => {});
    this.child = child;
    // gRPC loads while the worker does.
    const [address, { WorkerClient }] = await Promise.all([child.ready, import('./worker-client.js')]);
    const client = new WorkerClient(address);
    this.client = client;
    this.supervision.changed();
    void child.exited.then((cause) => {
      client.close();
      this.client = undefined;
      this.restart(cause, FIRST_BACKOFF_MS);
    });
    return client;
  }

  private restart(cause: Error, backoffMs: number): void {
    if (this.stopped) return;
    this.supervision.warn(`${cause.message}; starting it again`);
    this.supervision.changed();
    this.next = sleep(backoffMs, undefined, { ref: false }).then(() =>
      this.stopped ? Promise.reject(cause) : this.start(),
    );
    this.next.catch((error) => this.restart(error, Math.min(MAX_BACKOFF_MS, 4 * backoffMs)));
  }
}
