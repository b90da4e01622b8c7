import { type LogitScans, logitScans } from './logit-scans.js';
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

/**
 * Returns the first token from `from` on whose logit reaches `floor`, or else `end`. This is the hot loop, so it stands
 * alone and is unrolled.
 */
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

/**
 * Whether the native kernel can take these. A drafter module may ask for any width, and give its logits in any kind of
 * array.
 */
function fitsKernel(logits: Float32Array, width: number): boolean {
  return logits instanceof Float32Array && Number.isInteger(width) && width > 0 && width <= logits.length;
}

const NO_NOISE: NoiseKey = new Int32Array(2);
/** The arrays in which the kernel leaves its result. They grow to the widest ranking that has been asked for. */
let found = { tokens: new Int32Array(0), scores: new Float64Array(0) };

function rankByKernel(
  scans: LogitScans,
  logits: Float32Array,
  width: number,
  key = NO_NOISE,
  temperature = 0,
  cutoff = -Infinity,
): Ranking {
  if (found.tokens.length < width) found = { tokens: new Int32Array(width), scores: new Float64Array(width) };
  const { tokens, scores } = found;
  const count = scans.rank(logits, key, temperature, cutoff, tokens.subarray(0, width), scores.subarray(0, width));
  const ranking: Ranking = { tokens: [], scores: [] };
  for (let at = 0; at < count; at++) {
    ranking.tokens.push(tokens[at]!);
    ranking.scores.push(scores[at]!);
  }
  return ranking;
}

export function rankLogits(logits: Float32Array, width: number): Ranking {
  if (logitScans && fitsKernel(logits, width)) return rankByKernel(logitScans, logits, width);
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
  if (logitScans && fitsKernel(logits, width)) return rankByKernel(logitScans, logits, width, key, temperature, cutoff);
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
