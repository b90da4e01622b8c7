// The default rule: the target's own token. Sampling is a function of the seed and the position, so this is plain
// decoding at every temperature.
import { sample } from '../sampler.js';
import type { AcceptanceRule, RuleSettings } from './rule.js';

export function exact({ sampling }: RuleSettings): AcceptanceRule {
  return { choose: ({ logits, history }) => ({ token: sample(logits, sampling, history) }) };
}
