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
