// The drafter's side of multi-candidate rejection sampling. It samples from its best few tokens, and sends exactly that
// distribution, q. The target's residual is only right for the q that was really drawn from.

import { filterCutoff } from '../filters.js';
import { drawIndex, type Uniforms } from '../noise.js';
import { type History, penalise } from '../penalties.js';
import { exp } from '../portable-math.js';
import { rankLogits } from '../ranking.js';
import type { Sampling } from '../sampler.js';

/** The most tokens that q may have, and so the most that may be drawn. */
const MAX_SUPPORT = 128;

/** The tokens that a drafter sampled after one node, and the distribution q that it sampled them from. */
export interface Draws {
  /** The tokens that q gives any probability. They are distinct. */
  readonly support: number[];
  /** The probability of each token of the support, up to a common factor. They are exact in f32. */
  readonly weights: number[];
  /** Indexes into the support, in the order of their drawing. */
  readonly drawn: number[];
}

/**
 * Returns q: the drafter's distribution after penalties and filters, cut to its best tokens. The temperature must be
 * positive.
 */
export function truncated(logits: Float32Array, sampling: Sampling, history: History): Omit<Draws, 'drawn'> {
  const penalised = penalise(logits, sampling, history);
  const { tokens, scores } = rankLogits(penalised, MAX_SUPPORT);
  const cutoff = filterCutoff(penalised, sampling);
  const weights = scores
    .map((score) => (score < cutoff ? 0 : Math.fround(exp((score - scores[0]!) / sampling.temperature))))
    .filter((weight) => weight > 0);
  return { support: tokens.slice(0, weights.length), weights };
}

/** Draws `count` indexes into the weights. Without replacement it stops when no index has any weight left. */
export function draw(weights: readonly number[], count: number, replacement: boolean, uniform: Uniforms): number[] {
  const left = [...weights];
  const drawn: number[] = [];
  while (drawn.length < count) {
    const index = drawIndex(left, uniform);
    if (index === undefined) break;
    drawn.push(index);
    if (!replacement) left[index] = 0;
  }
  return drawn;
}

/** Says what is wrong with draws that another process sent, if anything is. */
export function drawsFault({ support, weights, drawn }: Draws, vocabSize: number): string | undefined {
  if (Math.max(support.length, drawn.length) > MAX_SUPPORT) return `its q or its draws are over ${MAX_SUPPORT} long`;
  if (weights.length !== support.length || !weights.every((weight) => weight > 0 && weight < Infinity))
    return 'its q needs a positive weight for each token';
  if (new Set(support).size < support.length || support.some((token) => token >= vocabSize))
    return `its q needs distinct tokens of the vocabulary of ${vocabSize}`;
  return drawn.some((index) => index >= support.length) ? 'it drew a token that is not in its q' : undefined;
}
