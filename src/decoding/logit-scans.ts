// Sampling and a drafter's ranking scan a whole row of logits, many times a round. ranking.ts and filters.ts define
// those scans. The native engine has kernels for them that give the same bits, and installs them here as it loads.
import type { NoiseKey } from './noise.js';

export interface LogitScans {
  /**
   * Does what `rankNoised` does, or `rankLogits` at a temperature of 0. It fills the arrays, and returns how many it
   * found.
   */
  rank(
    logits: Float32Array,
    key: NoiseKey,
    temperature: number,
    cutoff: number,
    tokens: Int32Array,
    scores: Float64Array,
  ): number;
  /** Does what `histogram` in filters.ts does for top-p, and adds the result to `weights`. */
  histogram(
    logits: Float32Array,
    best: number,
    floor: number,
    bucketsPerLogit: number,
    bucketsPerNat: number,
    bucketWeights: Float64Array,
    weights: Float64Array,
  ): void;
}

/** Undefined while this thread scans in JavaScript. */
export let logitScans: LogitScans | undefined;

export function installLogitScans(scans: LogitScans | undefined): void {
  logitScans = scans;
}
