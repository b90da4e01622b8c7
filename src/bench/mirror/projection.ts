// What the latency model expects of the Mirror-SD paper's 14B-class models. The paper gives its hardware and its sizes
// but no times, so a pass is taken to be bound by memory bandwidth. Nothing here is measured.
import { mirrorRoundMs, serialRoundMs } from '../../decoding/mirror-latency.js';
import { chainScores } from '../../decoding/tree-sizing.js';

// From the paper (§4.1): Qwen3-14B and a 0.6B drafter in 16 bits, 7 drafted tokens a round, and the exit at half depth.
const TARGET_BYTES = 28e9;
const TARGET_LAYERS = 40;
const DRAFT_BYTES = 1.2e9;
const WINDOW = 7;

// These three are our own assumptions.
/** The chance that a drafted token is right. */
const CHANCE = 0.8;
/** The share of rounds whose tree has to be drafted afresh. */
const FALLBACK = 0.25;
/** The time of one all-reduce or rendezvous. */
const CROSSING_MS = 0.1;

export const ASSUMPTIONS =
  `a 14B target and a 0.6B drafter in 16 bits, bound by memory bandwidth; a window of ${WINDOW}, the exit at half depth, ` +
  `guesses right ${100 * CHANCE}% of the time, ${100 * FALLBACK}% of rounds falling back, and ${CROSSING_MS} ms for each all-reduce or rendezvous`;

/** The paper's hardware (App. D.3). `target` and `drafter` are each device's bandwidth, in bytes a millisecond. */
const STACKS = [
  { name: '8 M2 Ultra GPUs, 8 NPUs', shards: 8, tracks: 8, target: 0.8e9, drafter: 0.8e9 },
  { name: '1 M2 Ultra GPU, its NPU', shards: 1, tracks: 1, target: 0.8e9, drafter: 0.8e9 },
  { name: '8 A100s, 1 A100', shards: 8, tracks: 1, target: 1.9e9, drafter: 1.9e9 },
  { name: '1 A100, 1 A100', shards: 1, tracks: 1, target: 1.9e9, drafter: 1.9e9 },
];

export interface SpeedProjection {
  readonly name: string;
  readonly targetMs: number;
  readonly draftMs: number;
  /** The speed-up over plain decoding under the serial schedule, as `mirror` is under the mirror schedule. */
  readonly serial: number;
  readonly mirror: number;
}

export function project(): SpeedProjection[] {
  const tau = chainScores(1, CHANCE, WINDOW).reduce((sum, score) => sum + score, 1);
  return STACKS.map(({ name, shards, tracks, target, drafter }) => {
    const targetMs = TARGET_BYTES / shards / target + (shards > 1 ? 2 * TARGET_LAYERS * CROSSING_MS : 0);
    const draftMs = WINDOW * (DRAFT_BYTES / tracks / drafter + (tracks > 1 ? 2 * CROSSING_MS : 0));
    const parts = {
      prefixMs: targetMs / 2,
      suffixMs: targetMs / 2,
      exitMs: CROSSING_MS,
      verdictMs: CROSSING_MS,
      draftMs,
    };
    const mirrorMs = (1 - FALLBACK) * mirrorRoundMs(parts) + FALLBACK * (serialRoundMs(parts) + CROSSING_MS);
    return {
      name,
      targetMs,
      draftMs,
      serial: (tau * targetMs) / serialRoundMs(parts),
      mirror: (tau * targetMs) / mirrorMs,
    };
  });
}
