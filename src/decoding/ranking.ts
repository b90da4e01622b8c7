import { gumbel, NOISE_GROUP, type NoiseKey, noiseBound } from './noise.js';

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

/** The first token from `from` whose logit reaches `floor`, or `end`. This is the hot loop, so it stands alone and is unrolled. */
export function nextReaching(logits: Float32Array, from: number, end: number, floor: number): number {
  let token = from;
  while (
    token + 4 <= end &&
    logits[token]! < floor &&
    logits[token + 1]! < floor &&
    logits[token + 2]! < floor &&
    logits[token + 3]! < floor
  )
    token += 4;
  while (token < end && logits[token]! < floor) token++;
  return token;
}

export function rankLogits(logits: Float32Array, width: number): Ranking {
  const ranking: Ranking = { tokens: [], scores: [] };
  const end = logits.length;
  for (let token = 0, bar = -Infinity; token < end; token = nextReaching(logits, token + 1, end, bar)) {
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
  let bar = -Infinity;
  for (let from = 0; from < logits.length; from += NOISE_GROUP) {
    const end = Math.min(logits.length, from + NOISE_GROUP);
    const floor = Math.max(cutoff, bar - temperature * noiseBound(key, from / NOISE_GROUP));
    for (
      let token = nextReaching(logits, from, end, floor);
      token < end;
      token = nextReaching(logits, token + 1, end, floor)
    ) {
      const score = logits[token]! + temperature * gumbel(key, token);
      if (score > bar) bar = insert(ranking, width, token, score);
    }
  }
  return ranking;
}
