import { gumbel, NOISE_PER_LEADING_ZERO, type NoiseKey, noiseBits } from './noise.js';

/** The best few tokens and their scores, best first. Of equal scores the lower id wins. */
export interface Ranking {
  readonly tokens: number[];
  readonly scores: number[];
}

/** Adds a token, and returns the score that the next must beat. */
function insert({ tokens, scores }: Ranking, width: number, token: number, score: number): number {
  let at = Math.min(scores.length, width - 1);
  for (; at > 0 && scores[at - 1]! < score; at--) {
    scores[at] = scores[at - 1]!;
    tokens[at] = tokens[at - 1]!;
  }
  scores[at] = score;
  tokens[at] = token;
  return scores.length < width ? -Infinity : scores[width - 1]!;
}

export function rankLogits(logits: Float32Array, width: number): Ranking {
  const ranking: Ranking = { tokens: [], scores: [] };
  let bar = -Infinity;
  for (let token = 0; token < logits.length; token++) {
    if (logits[token]! > bar) bar = insert(ranking, width, token, logits[token]!);
  }
  return ranking;
}

/** Ranks the logits that reach `cutoff` by logit + temperature × noise. The first is a sample of their softmax. */
export function rankNoised(
  logits: Float32Array,
  width: number,
  key: NoiseKey,
  temperature: number,
  cutoff: number,
): Ranking {
  const ranking: Ranking = { tokens: [], scores: [] };
  const low = key[0] | 0;
  const high = key[1] | 0;
  const perZero = temperature * NOISE_PER_LEADING_ZERO;
  let bar = -Infinity;
  for (let token = 0; token < logits.length; token++) {
    const logit = logits[token]!;
    const bits = noiseBits(low, high, token);
    if (logit + perZero * (Math.clz32(bits) + 1) < bar || logit < cutoff) continue;
    const score = logit + temperature * gumbel(bits);
    if (score > bar) bar = insert(ranking, width, token, score);
  }
  return ranking;
}
