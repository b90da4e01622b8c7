import { exp, log } from './portable-math.js';
import { nextReaching, rankLogits } from './ranking.js';

export interface Logprobs {
  logprob: number;
  top: { token: number; logprob: number }[];
}

export function logSumExp(logits: Float32Array): number {
  const best = rankLogits(logits, 1).scores[0] ?? 0;
  let sum = 0;
  for (let token = 0; token < logits.length; token++) sum += exp(logits[token]! - best);
  return best + log(sum);
}

/** Roughly `logSumExp` of logits / temperature, and far quicker: it leaves out tokens under e⁻⁸ of the best. */
export function logPartition(logits: Float32Array, temperature: number): number {
  const best = rankLogits(logits, 1).scores[0] ?? 0;
  const end = logits.length;
  const floor = best - 8 * temperature;
  let sum = 0;
  for (
    let token = nextReaching(logits, 0, end, floor);
    token < end;
    token = nextReaching(logits, token + 1, end, floor)
  )
    sum += exp((logits[token]! - best) / temperature);
  return best / temperature + log(sum);
}

/** The log-probability of `token`, and of the `count` likeliest. */
export function logprobsOf(logits: Float32Array, token: number, count: number): Logprobs {
  const total = logSumExp(logits);
  const likeliest = count > 0 ? rankLogits(logits, count).tokens : [];
  return {
    logprob: logits[token]! - total,
    top: likeliest.map((other) => ({ token: other, logprob: logits[other]! - total })),
  };
}

/** The mean log-probability of some tokens, each under its own row of logits. */
export function meanLogprob(rows: readonly Float32Array[], tokens: readonly number[]): number {
  return rows.reduce((sum, row, at) => sum + row[tokens[at]!]! - logSumExp(row), 0) / rows.length;
}

/** KL(p ‖ q), in nats, between the softmaxes of two rows of logits. */
export function klDivergence(p: Float32Array, q: Float32Array): number {
  const totalP = logSumExp(p);
  const totalQ = logSumExp(q);
  let sum = 0;
  for (let token = 0; token < p.length; token++) {
    const logP = p[token]! - totalP;
    sum += exp(logP) * (logP - q[token]! + totalQ);
  }
  return sum;
}

/** The Jensen–Shannon divergence, in nats, between the softmaxes of two rows of logits. */
export function jsDivergence(p: Float32Array, q: Float32Array): number {
  const totalP = logSumExp(p);
  const totalQ = logSumExp(q);
  let sum = 0;
  for (let token = 0; token < p.length; token++) {
    const logP = p[token]! - totalP;
    const logQ = q[token]! - totalQ;
    const a = exp(logP);
    const b = exp(logQ);
    if (a + b > 0) sum += a * logP + b * logQ - (a + b) * log((a + b) / 2);
  }
  return Math.max(0, sum / 2);
}

/** The entropy of the logits' softmax, in nats. It leaves out tokens under e⁻¹⁰ of the best. */
export function entropyOf(logits: Float32Array): number {
  const best = rankLogits(logits, 1).scores[0] ?? 0;
  const end = logits.length;
  const floor = best - 10;
  let total = 0;
  let depth = 0;
  for (
    let token = nextReaching(logits, 0, end, floor);
    token < end;
    token = nextReaching(logits, token + 1, end, floor)
  ) {
    const weight = exp(logits[token]! - best);
    total += weight;
    depth += weight * (best - logits[token]!);
  }
  return log(total) + depth / total;
}
