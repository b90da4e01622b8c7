// What a round takes when the drafter and the target overlap (Mirror-SD, §3.4).
import type { Sizing, VerifyCosts } from './tree-sizing.js';

/** In milliseconds. */
export interface RoundParts {
  /** The target up to its exit, and from there on. */
  readonly prefixMs: number;
  readonly suffixMs: number;
  /** The two rendezvous: at the exit, and at the verdict. */
  readonly exitMs: number;
  readonly verdictMs: number;
  /** Drafting the next tree. */
  readonly draftMs: number;
}

/** Eq. 10: a round whose next tree is reused, if the drafter starts at the exit. */
export function mirrorRoundMs({ prefixMs, exitMs, suffixMs, draftMs, verdictMs }: RoundParts): number {
  return prefixMs + exitMs + Math.max(suffixMs, draftMs) + verdictMs;
}

/** The same if it starts as soon as the tree is sent. */
export function eagerRoundMs({ prefixMs, exitMs, suffixMs, draftMs, verdictMs }: RoundParts): number {
  return Math.max(prefixMs + exitMs + suffixMs, draftMs) + verdictMs;
}

export function serialRoundMs({ prefixMs, suffixMs, draftMs, verdictMs }: RoundParts): number {
  return prefixMs + suffixMs + draftMs + verdictMs;
}

/**
 * The chain with the most tokens a millisecond, and that rate, for an eager drafter whose guesses are right with
 * `chance`. A hit needs the whole chain and the target's own token, which takes the drafter a pass too.
 */
export function fastestOverlap(chance: number, verifyMs: VerifyCosts, passMs: number): Sizing {
  let best = { size: 0, worth: 1 / verifyMs[0]! };
  for (let size = 1, tokens = 1; size < verifyMs.length; size++) {
    tokens += chance ** size;
    const [hit, ms] = [chance ** (size + 1), verifyMs[size]!];
    const worth = tokens / (hit * Math.max(ms, (size + 1) * passMs) + (1 - hit) * (ms + size * passMs));
    if (worth > best.worth) best = { size, worth };
  }
  return best;
}
