// Min-p, top-k and top-p, in vLLM's order. Each keeps the tokens above some logit, so together they
// are one cutoff. Ties at the cutoff stay.
import { rankLogits } from './ranking.js';

export interface Filters {
  readonly temperature: number;
  readonly topK: number;
  readonly topP: number;
  readonly minP: number;
}

const BUCKETS = 1024;
/** Tokens this far under the best, in nats, share the last bucket and count as having no probability. */
const RANGE = 32;

/**
 * The logit at which the tokens from the best down to `floor` reach the weight that `goal` asks for.
 * A histogram finds the bucket where that happens, so only that bucket is sorted.
 */
function cutoffByWeight(
  logits: Float32Array,
  { best, floor, temperature }: { best: number; floor: number; temperature: number },
  byProbability: boolean,
  goal: (total: number) => number,
): number {
  const perLogit = BUCKETS / RANGE / temperature;
  const bucketOf = (logit: number) => Math.min(BUCKETS - 1, Math.floor((best - logit) * perLogit));
  const weightOf = (logit: number) => (byProbability ? Math.exp((logit - best) / temperature) : 1);
  const lowest = byProbability ? Math.max(floor, best - RANGE * temperature) : floor;
  const weights = new Float64Array(BUCKETS);
  for (let token = 0; token < logits.length; token++) {
    const logit = logits[token]!;
    if (logit >= lowest) weights[bucketOf(logit)]! += weightOf(logit);
  }
  let missing = goal(weights.reduce((sum, weight) => sum + weight));
  let bucket = 0;
  while (bucket < BUCKETS - 1 && weights[bucket]! < missing) missing -= weights[bucket++]!;
  const members: number[] = [];
  for (let token = 0; token < logits.length; token++) {
    const logit = logits[token]!;
    if (logit >= lowest && bucketOf(logit) === bucket) members.push(logit);
  }
  for (const logit of Float32Array.from(members).sort().reverse()) {
    missing -= weightOf(logit);
    if (missing <= 0) return logit;
  }
  return members.length > 0 ? members.reduce((least, logit) => Math.min(least, logit)) : floor;
}

/** The lowest logit that may be sampled. The temperature must be positive. */
export function filterCutoff(logits: Float32Array, { temperature, topK, topP, minP }: Filters): number {
  const limited = topK > 0 && topK < logits.length;
  if (!limited && topP >= 1 && minP <= 0) return -Infinity;
  const best = rankLogits(logits, 1).scores[0] ?? 0;
  const range = { best, floor: best + temperature * Math.log(minP), temperature };
  if (limited) range.floor = cutoffByWeight(logits, range, false, () => topK);
  return topP < 1 ? cutoffByWeight(logits, range, true, (total) => total * topP) : range.floor;
}
