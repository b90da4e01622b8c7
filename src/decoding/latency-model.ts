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

/** One sequence's share of a pass. */
export interface Load {
  readonly rows: number;
  readonly context: number;
}

export function valueAt(curve: Curve, rows: number): number {
  const found = curve.findIndex(([at]) => at >= rows);
  const upper = found < 0 ? curve.length - 1 : Math.max(1, found);
  const [[x0, y0], [x1, y1]] = [curve[upper - 1]!, curve[upper]!];
  return y0 + ((y1 - y0) * (rows - x0)) / (x1 - x0);
}

export class LatencyModel {
  private readonly drift = new RunningMean(1, 0.1);

  constructor(private readonly profile: LatencyProfile) {}

  /** One sequence's share of a pass over `batch` sequences like it. */
  shareMs({ rows, context }: Load, batch: number): number {
    const { passMs, contextMs } = this.profile;
    return (valueAt(passMs, rows * batch) / batch + context * valueAt(contextMs, rows)) * this.drift.value;
  }

  prefillMs({ rows, context }: Load): number {
    const attention = (context + rows / 2) * valueAt(this.profile.contextMs, rows);
    return (rows * this.profile.prefillRowMs + attention) * this.drift.value;
  }

  /** Learns from a pass. One stalled pass says little about the next, so it counts as at most twice too slow. */
  observe(loads: readonly Load[], ms: number): void {
    this.drift.observe(Math.min(ms / this.calibratedMs(loads), 2 * this.drift.value));
  }

  private calibratedMs(loads: readonly Load[]): number {
    let [total, attention] = [0, 0];
    for (const { rows, context } of loads) {
      total += rows;
      attention += context * valueAt(this.profile.contextMs, rows);
    }
    return valueAt(this.profile.passMs, total) + attention;
  }
}
