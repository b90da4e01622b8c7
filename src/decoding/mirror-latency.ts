// What a round takes when the drafter and the target overlap (Mirror-SD, §3.4).
import type { Sizing, VerifyCosts } from './tree-sizing.js';

/** The parts of a round, in milliseconds. */
export interface RoundParts {
  /** The target's pass up to the early exit. */
  readonly prefixMs: number;
  /** The target's pass from the early exit on. */
  readonly suffixMs: number;
  /** The exchange with the drafter at the early exit. */
  readonly exitMs: number;
  /** The exchange with the drafter at the verdict. */
  readonly verdictMs: number;
  /** Drafting the next tree. */
  readonly draftMs: number;
}

/** The time of a round whose next tree is reused, if the drafter starts at the early exit (Eq. 10). */
export function mirrorRoundMs({ prefixMs, exitMs, suffixMs, draftMs, verdictMs }: RoundParts): number {
  return prefixMs + exitMs + Math.max(suffixMs, draftMs) + verdictMs;
}

/** The time of a round whose next tree is reused, if the drafter starts as soon as it has sent the last one. */
export function eagerRoundMs({ prefixMs, exitMs, suffixMs, draftMs, verdictMs }: RoundParts): number {
  return Math.max(prefixMs + exitMs + suffixMs, draftMs) + verdictMs;
}

export function serialRoundMs({ prefixMs, suffixMs, draftMs, verdictMs }: RoundParts): number {
  return prefixMs + suffixMs + draftMs + verdictMs;
}

/**
 * Returns the length of chain that gives the most tokens a millisecond, and that rate, for a drafter that starts its
 * rollouts at once and whose guesses are right with `chance`. A hit needs the whole chain and the target's own token,
 * which takes the drafter a pass too.
 */
export function fastestOverlap(chance: number, verifyMs: VerifyCosts, passMs: number): Sizing {
  let best = { size: 0, worth: 1 / verifyMs[0]! };
  for (let size = 1, tokens = 1; size < verifyMs.length; size++) {
    tokens += chance ** size;
    const hit = chance ** (size + 1);
    const ms = verifyMs[size]!;
    const worth = tokens / (hit * Math.max(ms, (size + 1) * passMs) + (1 - hit) * (ms + size * passMs));
    if (worth > best.worth) best = { size, worth };
  }
  return best;
}
