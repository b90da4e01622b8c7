// How many nodes are worth verifying, after BASTION: expected tokens (1 + the nodes' scores) against
// predicted time. Measured costs have steps, so every size is tried, 0 included.

/** Milliseconds to verify 0, 1, 2, … nodes. No tree may be larger than the last entry. */
export type VerifyCosts = readonly number[];

export interface Sizing {
  /** The best number of nodes. */
  readonly size: number;
  /** What that size achieves, which is a rate or a surplus of tokens, as the function that chose it says. */
  readonly worth: number;
}

function bestSize(scores: readonly number[], limit: number, worthOf: (tokens: number, size: number) => number): Sizing {
  let best = { size: 0, worth: worthOf(1, 0) };
  for (let size = 1, tokens = 1; size <= Math.min(scores.length, limit); size++) {
    tokens += scores[size - 1]!;
    const worth = worthOf(tokens, size);
    if (worth > best.worth) best = { size, worth };
  }
  return best;
}

/** The size with the most tokens a millisecond, and that rate, if each node also takes `nodeMs` to draft. */
export function fastestSize(scores: readonly number[], verifyMs: VerifyCosts, nodeMs = 0): Sizing {
  return bestSize(scores, verifyMs.length - 1, (tokens, size) => tokens / (verifyMs[size]! + size * nodeMs));
}

/**
 * The size with the most tokens left after paying `rate` tokens for each millisecond, and that surplus.
 * With the long-run rate as the price, this maximises the rate over many rounds, not only over this one.
 */
export function mostProfitableSize(scores: readonly number[], verifyMs: VerifyCosts, rate: number): Sizing {
  return bestSize(scores, verifyMs.length - 1, (tokens, size) => tokens - rate * verifyMs[size]!);
}

/** The scores of a chain under a node of score `from`, if each guess is right with `chance`. */
export function chainScores(from: number, chance: number, length: number): number[] {
  return Array.from({ length }, (_, depth) => from * chance ** (depth + 1));
}

/**
 * Returns the milliseconds to verify any number of nodes. Past the last entry, each node costs what those of the upper
 * half do.
 */
export function verifyMsOf(verifyMs: VerifyCosts, nodes: number): number {
  const last = verifyMs.length - 1;
  const middle = (verifyMs.length - 1) >> 1;
  const nodeMs = (verifyMs[last]! - verifyMs[middle]!) / Math.max(1, last - middle);
  return verifyMs[nodes] ?? verifyMs[last]! + (nodes - last) * nodeMs;
}
