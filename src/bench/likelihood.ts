// What the lossy rules cost: how likely the target finds each text, and how far ARC-Decode's tokens really shifted it.

import { ARC_THRESHOLD } from '../decoding/acceptance/arc.js';
import { jsDivergence, meanLogprob } from '../decoding/logprobs.js';
import { rankLogits } from '../decoding/ranking.js';
import { NEUTRAL_SAMPLING, sample } from '../decoding/sampler.js';
import type { Reporter } from '../model/settings.js';
import { loadWithAddOns, type RunnerWithAddOns, type TargetSpec } from '../runner/add-ons.js';
import { logitsAfter } from '../runtime/arc-calibration.js';
import type { Scored, Shift } from './contestant.js';
import type { RaceResult } from './race.js';

async function score(
  { prompt, tokens, seed, temperature, contestant }: RaceResult,
  { runner: { model }, addOns: { shiftBound } }: RunnerWithAddOns,
): Promise<Scored> {
  const text = [...prompt.tokens, ...tokens];
  const promptLength = prompt.tokens.length;
  const cache = model.newSequence();
  const rows = (await model.pass([cache.append(text.slice(0, -1), tokens.length).takeInput()])).logits[0]!;
  const { accept, acceptThreshold = ARC_THRESHOLD } = contestant.method ?? {};
  const shifts: Shift[] = [];
  for (const [at, logits] of accept === 'arc' ? rows.entries() : []) {
    const history = { tokens: text.slice(0, promptLength + at), promptLength, path: [] };
    const token = tokens[at]!;
    const likeliest = rankLogits(logits, 1).tokens[0]!;
    if (token === likeliest || token === sample(logits, { ...NEUTRAL_SAMPLING, seed, temperature }, history)) continue;
    const fork = cache.fork(promptLength + at);
    const [own, other] = await logitsAfter(model, fork, [likeliest, token]).finally(() => fork.free());
    const bound = shiftBound!.of(token, likeliest, logits[likeliest]! - logits[token]!);
    shifts.push({ shift: jsDivergence(own!, other!), bound, budget: (1 - acceptThreshold) * shiftBound!.tolerance });
  }
  cache.free();
  return { logLikelihood: meanLogprob(rows, tokens), shifts };
}

/** Adds the target's scores to each result. The target must have a calibration if any contestant used the arc rule. */
export async function scoreTexts(
  target: TargetSpec,
  results: readonly RaceResult[],
  reporter: Reporter,
): Promise<RaceResult[]> {
  const loaded = await loadWithAddOns(target, reporter);
  try {
    const scored: RaceResult[] = [];
    const known = new Map<string, Scored>();
    for (const each of results) {
      const key = `${each.prompt.tokens} ${each.tokens}`;
      if (!known.has(key)) known.set(key, await score(each, loaded));
      scored.push({ ...each, ...known.get(key) });
    }
    return scored;
  } finally {
    loaded.runner.release();
  }
}
