// ARC-Decode (§3.3), lossy: accept a draft token if a calibrated bound on how far it would shift the next step's
// distribution, against the target's likeliest token, is within a tolerance. The margin is in logits, whatever the
// temperature, so that one calibration serves every request.
import { filterCutoff } from '../filters.js';
import { entropyOf } from '../logprobs.js';
import { penalise } from '../penalties.js';
import { rankLogits } from '../ranking.js';
import { isGreedy, sample } from '../sampler.js';
import { pruneByMass } from './arc-pruning.js';
import { type AcceptanceRule, type RuleSettings, substitutes } from './rule.js';
import type { ShiftBound } from './shift-bound.js';

export const ARC_THRESHOLD = 0.3;

export function arc({ sampling, threshold = ARC_THRESHOLD }: RuleSettings, bound: ShiftBound): AcceptanceRule {
  /** The logits that the last token was chosen from. */
  let lastLogits: Float32Array | undefined;
  return {
    prune: (tree, notes) =>
      pruneByMass(
        tree,
        notes,
        lastLogits && tree.tokens.length > 1 ? entropyOf(lastLogits) / Math.log(lastLogits.length) : 0,
      ),

    choose(node) {
      const { logits, history } = node;
      const own = sample(logits, sampling, history);
      const candidates = substitutes(own, node, sampling);
      lastLogits = logits;
      if (candidates.length === 0) return { token: own };
      const penalised = penalise(logits, sampling, history);
      const likeliest = rankLogits(penalised, 1).tokens[0]!;
      const cutoff = isGreedy(sampling) ? -Infinity : filterCutoff(penalised, sampling);
      const [safest] = candidates
        .filter((token) => penalised[token]! >= cutoff)
        .map((token) => ({ token, shift: bound.of(token, likeliest, penalised[likeliest]! - penalised[token]!) }))
        .sort((a, b) => a.shift - b.shift);
      return safest && safest.shift < (1 - threshold) * bound.tolerance
        ? { token: safest.token, relaxed: true }
        : { token: own };
    },
  };
}
