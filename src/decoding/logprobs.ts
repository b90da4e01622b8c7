import { rankLogits } from './ranking.js';

export interface Logprobs {
  logprob: number;
  top: { token: number; logprob: number }[];
}

export function logSumExp(logits: Float32Array): number {
  const best = rankLogits(logits, 1).scores[0] ?? 0;
  let sum = 0;
  for (let token = 0; token < logits.length; token++) sum += Math.exp(logits[token]! - best);
  return best + Math.log(sum);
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

/** KL(p ‖ q), in nats, between the softmaxes of two rows of logits. */
export function klDivergence(p: Float32Array, q: Float32Array): number {
  const [totalP, totalQ] = [logSumExp(p), logSumExp(q)];
  let sum = 0;
  for (let token = 0; token < p.length; token++) {
    const logP = p[token]! - totalP;
    sum += Math.exp(logP) * (logP - q[token]! + totalQ);
  }
  return sum;
}
