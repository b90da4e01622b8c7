import type { Activity } from '../services/grpc/messages.js';

/** The most activities that one message holds for an inspected sequence. */
export const MAX_SEQUENCE_ACTIVITIES = 256;
const MAX_WORKER_ACTIVITIES = 20_000;

/** Records what a worker did and when, as a list of named stretches of time. Beyond its limit it drops new ones. */
export class ActivityRecorder {
  private activities: Activity[] = [];
  private restartsOnAdd = false;

  /** `originMs` is the value of `performance.now()` at which the recorder's own clock reads zero. */
  private constructor(
    private readonly limit: number,
    private readonly originMs: number,
  ) {}

  /** Records all of a worker's activity for the benchmark, on the monotonic clock that a machine's processes share. */
  static forWorker(): ActivityRecorder {
    return new ActivityRecorder(MAX_WORKER_ACTIVITIES, performance.now() - Number(process.hrtime.bigint()) / 1e6);
  }

  /** Records the work for one sequence whose client asked to inspect it, on a clock that starts now. */
  static forSequence(): ActivityRecorder {
    return new ActivityRecorder(MAX_SEQUENCE_ACTIVITIES, performance.now());
  }

  /** The present time on the recorder's clock. */
  get nowMs(): number {
    return performance.now() - this.originMs;
  }

  /** `start` and `end` are values of `performance.now()`. */
  add(kind: string, start: number, end = performance.now(), note = ''): void {
    if (this.restartsOnAdd) this.activities = [];
    this.restartsOnAdd = false;
    if (this.activities.length < this.limit)
      this.activities.push({ kind, startMs: start - this.originMs, endMs: end - this.originMs, note });
  }

  /** Returns the activities so far, and forgets them. */
  take(): Activity[] {
    return this.activities.splice(0);
  }

  /** Returns the activities so far, and returns them again until the next is added, which starts a new list. */
  latest(): Activity[] {
    this.restartsOnAdd = true;
    return this.activities;
  }
}
