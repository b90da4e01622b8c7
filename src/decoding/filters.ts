// Min-p, top-k and top-p, in vLLM's order. Each keeps the tokens above some logit, so together they
// are one cutoff. Ties at the cutoff stay.
import { logitScans } from './logit-scans.js';
import { exp, log } from './portable-math.js';
import { nextReaching, rankLogits } from './ranking.js';

export interface Filters {
  readonly temperature: number;
  readonly topK: number;
  readonly topP: number;
  readonly minP: number;
}

/** Up to this top-k, picking the best one by one beats sorting them all. */
const SMALL_K = 256;
const BUCKETS_PER_NAT = 64;
/** Tokens further than this under the best, in nats, count as having no probability. */
const RANGE = 28;
const BUCKET_WEIGHTS = Float64Array.from({ length: RANGE * BUCKETS_PER_NAT + 2 }, (_, bucket) =>
  exp(-bucket / BUCKETS_PER_NAT),
);

/** exp(−depth / BUCKETS_PER_NAT), to one part in a million, at a fraction of Math.exp's cost. */
function weightAt(depth: number): number {
  const rest = (depth - (depth | 0)) / BUCKETS_PER_NAT;
  return BUCKET_WEIGHTS[depth | 0]! * (1 - rest * (1 - rest / 2));
}

/** Sums the probabilities, up to a factor, in buckets by how far each logit is under the best. */
function histogram(logits: Float32Array, best: number, floor: number, perLogit: number): Float64Array {
  const weights = new Float64Array(BUCKET_WEIGHTS.length);
  if (logitScans && logits instanceof Float32Array) {
    logitScans.histogram(logits, best, floor, perLogit, BUCKETS_PER_NAT, BUCKET_WEIGHTS, weights);
    return weights;
  }
  for (let token = 0; token < logits.length; token++) {
    const depth = (best - logits[token]!) * perLogit;
    if (logits[token]! >= floor) weights[depth | 0]! += weightAt(depth);
  }
  return weights;
}

/**
 * Returns top-p's cutoff. A histogram finds the bucket in which the probability reaches `topP`, so only that one is
 * sorted.
 */
function nucleusCutoff(logits: Float32Array, best: number, floor: number, { temperature, topP }: Filters): number {
  const perLogit = BUCKETS_PER_NAT / temperature;
  const lowest = Math.max(floor, best - RANGE * temperature);
  const weights = histogram(logits, best, lowest, perLogit);
  let total = 0;
  for (let at = 0; at < weights.length; at++) total += weights[at]!;
  let missing = topP * total;
  let bucket = 0;
  while (bucket < weights.length && weights[bucket]! < missing) missing -= weights[bucket++]!;

  const members: number[] = [];
  const end = logits.length;
  const bar = Math.max(lowest, best - (bucket + 2) / perLogit);
  for (let token = nextReaching(logits, 0, end, bar); token < end; token = nextReaching(logits, token + 1, end, bar)) {
    if ((((best - logits[token]!) * perLogit) | 0) === bucket) members.push(logits[token]!);
  }
  for (const logit of members.sort((a, b) => b - a)) {
    missing -= weightAt((best - logit) * perLogit);
    if (missing <= 0) return logit;
  }
  return members.at(-1) ?? floor;
}

/** Returns the lowest logit that may be sampled. The temperature must be positive. */
export function filterCutoff(logits: Float32Array, filters: Filters): number {
  const { temperature, topK, topP, minP } = filters;
  const limited = topK > 0 && topK < logits.length;
  if (!limited && topP >= 1 && minP <= 0) return -Infinity;
  const { scores } = rankLogits(logits, limited && topK <= SMALL_K ? topK : 1);
  const best = scores[0] ?? 0;
  const kth = !limited ? undefined : topK <= SMALL_K ? scores[topK - 1] : logits.toSorted().at(-topK);
  const floor = Math.max(best + temperature * log(minP), kth ?? -Infinity);
  return topP < 1 ? nucleusCutoff(logits, best, floor, filters) : floor;
}
