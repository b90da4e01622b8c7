import { setTimeout as sleep } from 'node:timers/promises';
import { failureOf, messageOf, OutriderError } from '../errors.js';
import { endsWithin } from '../services/async.js';
import type { JobQueue, Lease } from '../services/queue/job-queue.js';
import { requestOf } from '../services/store/request-store.js';
import { type Interruption, Run, type RunContext } from './run.js';
import { parseRequest } from './stored-request.js';

const RETRY_MS = 1000;
/** With Redis down no job can be given back, and its lock will lapse. */
const STOP_MS = 2000;

/** Takes a job from the queue whenever a target has room, and runs it. The caller stops it. */
export class Dispatcher {
  private readonly runs = new Map<Lease, { control: AbortController; ended?: Promise<void> }>();
  private readonly stopped = new AbortController();

  constructor(
    private readonly queue: JobQueue,
    private readonly context: RunContext,
  ) {
    context.store.onHalt((job) => this.interrupt('halted', (lease) => lease.job === job));
    void this.loop();
  }

  /** Gives its jobs back. Other coordinators go on from their logs. */
  async stop(): Promise<void> {
    this.stopped.abort();
    this.interrupt('give-back', () => true);
    await endsWithin(Promise.all([...this.runs.values()].map(({ ended }) => ended)), STOP_MS);
    await this.queue.close();
  }

  private async loop(): Promise<void> {
    const { pool, log } = this.context;
    const { signal } = this.stopped;
    while (await pool.changed.until(() => pool.room > 0, { signal })) {
      try {
        const lease = await this.queue.take();
        // Another coordinator may have used the room meanwhile.
        if (signal.aborted || pool.room === 0) await lease?.giveBack();
        else if (lease) await this.start(lease);
      } catch (error) {
        if (signal.aborted) return;
        log.warn(`cannot take from the queue: ${messageOf(error)}`);
        await sleep(RETRY_MS);
      }
    }
  }

  /** Returns once the job's sequences count against the room. */
  private async start(lease: Lease): Promise<void> {
    const run: { control: AbortController; ended?: Promise<void> } = { control: new AbortController() };
    this.runs.set(lease, run);
    lease.lost.addEventListener('abort', () => this.interrupt('give-back', (other) => other === lease));
    const claim = this.context.store.claim(lease.job, lease.token);
    run.ended = this.see(lease, claim, run.control).finally(() => this.runs.delete(lease));
    await claim;
  }

  /** Sees a job through to its end, or back into the queue. */
  private async see(
    lease: Lease,
    claim: ReturnType<RunContext['store']['claim']>,
    control: AbortController,
  ): Promise<void> {
    try {
      const claimed = await claim;
      if (claimed && lease.exhausted)
        throw new OutriderError('UNAVAILABLE', 'too many coordinators died running the request');
      if (claimed) await new Run(parseRequest(claimed.body), claimed.log, lease.token, control, this.context).toEnd();
    } catch (error) {
      const interruption: Interruption | undefined = control.signal.reason;
      control.abort('halted');
      if (interruption === 'give-back' || (!interruption && !(await this.fail(lease, error)))) return lease.giveBack();
    }
    await lease.finish();
  }

  /** False if the store would not take the news. */
  private async fail({ job }: Lease, error: unknown): Promise<boolean> {
    const { store, log } = this.context;
    const failure = failureOf(error);
    log.warn(`request ${requestOf(job)} failed: ${failure.message}`);
    return store.halt(requestOf(job), { state: 'failed', failure: JSON.stringify(failure), job }).then(
      () => true,
      () => sleep(RETRY_MS, false),
    );
  }

  private interrupt(why: Interruption, matches: (lease: Lease) => boolean): void {
    for (const [lease, { control }] of this.runs) if (matches(lease)) control.abort(why);
  }
}
