// "Multi-Candidate Speculative Decoding", Algorithms 1 and 2: try the drafter's draws in order, each
// with the chance p/q, and take q off p after each refusal. One draw is classic speculative sampling. A drawn token
// need not be a node of the tree: accepting one that is not just ends the round.

import { filterCutoff } from '../filters.js';
import { drawIndex, type Uniforms, uniforms } from '../noise.js';
import { penalise } from '../penalties.js';
import { exp } from '../portable-math.js';
import { rankLogits } from '../ranking.js';
import { isGreedy, sample } from '../sampler.js';
import type { Draws } from './draws.js';
import type { AcceptanceRule, RuleSettings } from './rule.js';

/**
 * Returns the first draw that is accepted, or else a sample of the residual. It returns undefined if rounding has left
 * no residual. `p` is any positive multiple of the target's distribution, and is overwritten.
 */
export function acceptOrResample(
  p: Float64Array,
  draws: Draws,
  replacement: boolean,
  uniform: Uniforms,
): number | undefined {
  const { support, drawn } = draws;
  const q = [...draws.weights];
  let mass = 0;
  for (let token = 0; token < p.length; token++) mass += p[token]!;
  for (const index of drawn) {
    if (q[index] === 0) continue;
    const scale = mass / q.reduce((sum, weight) => sum + weight);
    if (uniform() * scale * q[index]! < p[support[index]!]!) return support[index];
    for (const [at, token] of support.entries()) {
      const covered = Math.min(p[token]!, scale * q[at]!);
      p[token]! -= covered;
      mass -= covered;
    }
    if (!replacement) q[index] = 0;
  }
  return drawIndex(p, uniform);
}

let scratch = new Float64Array();

/** Returns the target's distribution, up to a factor. The next call overwrites it. */
function weightsOf(logits: Float32Array, temperature: number, cutoff: number): Float64Array {
  if (scratch.length !== logits.length) scratch = new Float64Array(logits.length);
  const weights = scratch;
  const best = rankLogits(logits, 1).scores[0]!;
  for (let token = 0; token < logits.length; token++)
    weights[token] = logits[token]! >= cutoff ? exp((logits[token]! - best) / temperature) : 0;
  return weights;
}

/** At a node that has no draws, the rule samples the target directly, which gives the same distribution. */
export function rejection({
  sampling,
  replacement = false,
}: RuleSettings & { readonly replacement?: boolean }): AcceptanceRule {
  return {
    choose({ logits, history, draws }) {
      if (!draws || isGreedy(sampling)) return { token: sample(logits, sampling, history) };
      const penalised = penalise(logits, sampling, history);
      const p = weightsOf(penalised, sampling.temperature, filterCutoff(penalised, sampling));
      const uniform = uniforms(sampling, history.tokens.length + history.path.length, 'verify');
      return { token: acceptOrResample(p, draws, replacement, uniform) ?? sample(logits, sampling, history) };
    },
  };
}
