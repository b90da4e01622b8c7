import type { ActivityRecorder } from '../../worker/activity-recorder.js';
import type { BatchEntry } from '../sequences/target-sequence.js';

/**
 * The parts of a round, by the names that the page and the benchmark show. A pass that verifies is all `prefix`, unless
 * the early exit cuts it into `prefix`, `exit` and `suffix`. A sequence that is reading its prompt shows `prefill`.
 */
export type Phase = 'prefix' | 'exit' | 'suffix' | 'commit';

/** Times the phases of one round, and records each for the worker and for every sequence that is being inspected. */
export class RoundClock {
  /** The `performance.now()` at which the last phase ended. */
  endMs: number;
  private phase: Phase | undefined;

  /** `startMs` is the `performance.now()` at which the round began. */
  constructor(
    readonly startMs: number,
    private readonly batch: readonly BatchEntry[],
    private readonly workerRecorder: ActivityRecorder | undefined,
  ) {
    this.endMs = startMs;
  }

  /** Ends the present phase, and begins this one. */
  begin(phase: Phase): void {
    this.end(this.phase === 'prefix' ? this.batch[0]!.rendezvous : '');
    this.phase = phase;
  }

  /** Ends the present phase. The `note` is for the benchmark, which runs one sequence at a time. */
  end(note: string): void {
    const { phase, batch, endMs: from } = this;
    this.endMs = performance.now();
    if (!phase) return;
    const kindFor = ({ sequence }: BatchEntry) => (sequence.isPrefilling && phase !== 'commit' ? 'prefill' : phase);
    this.workerRecorder?.add(kindFor(batch[0]!), from, this.endMs, note);
    for (const entry of batch) entry.sequence.inspection?.recorder.add(kindFor(entry), from, this.endMs);
    this.phase = undefined;
  }
}
