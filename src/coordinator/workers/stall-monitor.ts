import type { Log } from '../../services/telemetry/log.js';

const TICK_MS = 500;
/** Shorter gaps happen on any busy machine, and no peer gives up on us for one. */
const STALL_MS = 2000;

/**
 * Notices when this process has not run for a while: it was stopped, the machine slept, or it was starved of a core.
 * Time-outs that fire then say nothing about the peers. The caller stops it.
 */
export class StallMonitor {
  private tickedAt = performance.now();
  private stalledAt = -Infinity;
  private readonly timer = setInterval(() => this.tick(), TICK_MS).unref();

  constructor(private readonly log: Log) {}

  /** Whether a stall has ended since this time, which is by `performance.now()`. */
  stalledSince(time: number): boolean {
    this.tick();
    return this.stalledAt >= time;
  }

  stop(): void {
    clearInterval(this.timer);
  }

  private tick(): void {
    const now = performance.now();
    const gapMs = now - this.tickedAt;
    this.tickedAt = now;
    if (gapMs < TICK_MS + STALL_MS) return;
    this.stalledAt = now;
    const seconds = Math.round(gapMs / 1000);
    this.log.warn(
      `the coordinator stalled for ${seconds} s: it was stopped, or had no core; connections that timed out are made again`,
    );
  }
}
