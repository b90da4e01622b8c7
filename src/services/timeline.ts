import type { Activity } from './grpc/messages.js';

const MAX_ACTIVITIES = 20_000;
/** From this thread's `performance.now()` to the machine's monotonic clock, which all its processes share. */
const CLOCK_OFFSET = Number(process.hrtime.bigint()) / 1e6 - performance.now();

/** What an engine did since it was last idle, for the benchmark. */
export class Timeline {
  private activities: Activity[] = [];
  private read = false;

  add(kind: string, start: number, end = performance.now(), note = ''): void {
    if (this.read) this.activities = [];
    this.read = false;
    if (this.activities.length < MAX_ACTIVITIES)
      this.activities.push({ kind, startMs: start + CLOCK_OFFSET, endMs: end + CLOCK_OFFSET, note });
  }

  /** The next activity starts it afresh. */
  take(): Activity[] {
    this.read = true;
    return this.activities;
  }
}

/** The most activities that one message holds for an inspected sequence. */
export const MAX_WORK = 256;

/** What an engine has done for one inspected sequence, and has yet to report. */
export class WorkLog {
  private readonly activities: Activity[] = [];
  private readonly origin = performance.now();

  /** Its own clock, which starts with it. */
  get nowMs(): number {
    return performance.now() - this.origin;
  }

  add(kind: string, start: number, end = performance.now()): void {
    if (this.activities.length < MAX_WORK)
      this.activities.push({ kind, startMs: start - this.origin, endMs: end - this.origin, note: '' });
  }

  take(): Activity[] {
    return this.activities.splice(0);
  }
}
