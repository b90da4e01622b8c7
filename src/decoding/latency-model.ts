// Predicts a pass's time on this machine: an offline calibration, with a moving average of observed
// over predicted time on top, as in BASTION's "EMA+Calib". The calibration is a measured table and
// not a roofline, because CPU kernels have steps (one more row can cost a whole tile) that decide the size.
import { RunningMean } from './running-mean.js';

/** Points (rows, value) by rising rows, at least two. Straight lines join and extend them. */
export type Curve = readonly (readonly [number, number])[];

export interface LatencyProfile {
  /** Milliseconds for a pass with an empty cache, by its rows. */
  readonly passMs: Curve;
  /** Milliseconds that each cached token adds, by the sequence's rows. */
  readonly contextMs: Curve;
  /** Milliseconds for each row of a long pass that needs no logits. */
  readonly prefillRowMs: number;
}

/** One sequence's part in a pass: its new rows, and how many tokens its cache already holds. */
export interface PassLoad {
  readonly rows: number;
  readonly context: number;
}

function valueAt(curve: Curve, rows: number): number {
  const found = curve.findIndex(([at]) => at >= rows);
  const upper = found < 0 ? curve.length - 1 : Math.max(1, found);
  const [x0, y0] = curve[upper - 1]!;
  const [x1, y1] = curve[upper]!;
  return y0 + ((y1 - y0) * (rows - x0)) / (x1 - x0);
}

/**
 * How observed times correct the calibration: not at all, by one factor, or by a factor for each of a pass's two parts.
 */
export type Drift = 'none' | 'whole' | 'parts';

const LEARNING_RATE = 0.15;
/** How much more of an error is put down to the further rows than their share of the time. */
const EXTRA_WEIGHT = 4;

const noDrift = () => ({ base: new RunningMean(1, LEARNING_RATE), extra: new RunningMean(1, LEARNING_RATE) });

/**
 * A pass's time has two parts that drift apart: reading the weights and the cache once, which other work
 * on the machine slows by taking memory bandwidth, and the further rows, which are arithmetic.
 */
export class LatencyModel {
  /**
   * The corrections are kept apart for batches, whose errors must not stop a lone sequence from drafting once the load
   * has passed.
   */
  private readonly drifts = { lone: noDrift(), batched: noDrift() };

  constructor(
    private readonly profile: LatencyProfile,
    private readonly drift: Drift = 'parts',
  ) {}

  /** Predicts one sequence's share of a pass over `batch` sequences like it. */
  shareMs({ rows, context }: PassLoad, batch: number): number {
    const { base, extra } = this.calibrated([{ rows, context }], batch);
    const drift = this.driftOf(batch);
    return (base * drift.base.value + extra * drift.extra.value) / batch;
  }

  prefillMs({ rows, context }: PassLoad): number {
    const attention = (context + rows / 2) * valueAt(this.profile.contextMs, rows);
    return rows * this.profile.prefillRowMs + attention;
  }

  /** Learns from a pass. One stalled pass says little about the next, so it counts as at most twice too slow. */
  observe(loads: readonly PassLoad[], ms: number): void {
    const { base, extra } = this.calibrated(loads, 1);
    const drift = this.driftOf(loads.length);
    const baseDrift = drift.base.value;
    const extraDrift = drift.extra.value;
    const predicted = base * baseDrift + extra * extraDrift;
    if (this.drift === 'none') return;
    if (this.drift === 'whole') {
      for (const part of [drift.base, drift.extra]) part.observe(Math.min(ms, 2 * predicted) / (base + extra));
      return;
    }
    const error = Math.min(ms - predicted, predicted) / (base ** 2 + EXTRA_WEIGHT * extra ** 2);
    drift.base.observe(Math.max(0, baseDrift + error * base));
    drift.extra.observe(Math.max(0, extraDrift + error * EXTRA_WEIGHT * extra));
  }

  private driftOf(batch: number): ReturnType<typeof noDrift> {
    return Math.round(batch) > 1 ? this.drifts.batched : this.drifts.lone;
  }

  /**
   * Returns the profile's milliseconds for `copies` of each load. `base` reads the weights and caches, and `extra` is
   * the further rows.
   */
  private calibrated(loads: readonly PassLoad[], copies: number): { base: number; extra: number } {
    const { passMs, contextMs } = this.profile;
    let total = 0;
    let base = valueAt(passMs, 1);
    let attention = 0;
    for (const { rows, context } of loads) {
      total += copies * rows;
      base += copies * context * valueAt(contextMs, 1);
      attention += copies * context * valueAt(contextMs, rows);
    }
    return { base, extra: valueAt(passMs, total) + attention - base };
  }
}
