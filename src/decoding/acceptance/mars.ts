// MARS (Song et al., Algorithm 1), lossy: accept the target's runner-up if z₂/z₁ is over a threshold.
// That ratio needs positive logits, so here they are measured from their mean, which changes nothing where the mean is
// 0. The paper's rule is greedy; when sampling, the two are the best two under the seed's noise.
import { rank, sample } from '../sampler.js';
import { type AcceptanceRule, type RuleSettings, substitutes } from './rule.js';

const MARS_THRESHOLD = 0.9;

/** Returns how far the best logit is above the mean. Tokens that a grammar has ruled out are not counted. */
function heightOf(logits: Float32Array): number {
  let best = -Infinity;
  let sum = 0;
  let count = 0;
  for (let token = 0; token < logits.length; token++) {
    if (logits[token] === -Infinity) continue;
    sum += logits[token]!;
    count++;
    if (logits[token]! > best) best = logits[token]!;
  }
  return best - sum / count;
}

export function mars({ sampling, threshold = MARS_THRESHOLD }: RuleSettings): AcceptanceRule {
  return {
    choose(node) {
      const { logits, history } = node;
      const { tokens, scores } = rank(logits, sampling, history, 2);
      const [own = sample(logits, sampling, history), runnerUp = -1] = tokens;
      const isNear = () => scores[0]! - scores[1]! < (1 - threshold) * heightOf(logits);
      return substitutes(own, node, sampling).includes(runnerUp) && isNear()
        ? { token: runnerUp, relaxed: true }
        : { token: own };
    },
  };
}
