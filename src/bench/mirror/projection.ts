// What the latency model expects of the paper's 14B-class stack. The paper gives its hardware and its sizes, and no times,
// so a pass is taken to be bound by memory bandwidth. Nothing here is measured.
import { mirrorRoundMs, serialRoundMs } from '../../decoding/mirror-latency.js';
import { chainScores } from '../../decoding/tree-sizing.js';

/** Qwen3-14B and the 0.6B drafter in 16 bits, a window of 7 and the exit at half depth (Mirror-SD, §4.1). */
const [TARGET_BYTES, TARGET_LAYERS, DRAFT_BYTES, WINDOW] = [28e9, 40, 1.2e9, 7];
/** Ours: the drafter's chance of being right, the share of rounds that fall back, and one all-reduce or rendezvous. */
const [CHANCE, FALLBACK, CROSSING_MS] = [0.8, 0.25, 0.1];

export const ASSUMPTIONS =
  `a 14B target and a 0.6B drafter in 16 bits, bound by memory bandwidth; a window of ${WINDOW}, the exit at half depth, ` +
  `guesses right ${100 * CHANCE}% of the time, ${100 * FALLBACK}% of rounds falling back, and ${CROSSING_MS} ms for each all-reduce or rendezvous`;

/** The bandwidths are in bytes a millisecond (App. D.3). */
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
  /** Over plain decoding. */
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
