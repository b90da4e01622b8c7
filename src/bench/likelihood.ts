// What the lossy rules cost: how likely the target finds each text, and how far ARC-Decode's tokens really shifted it.
import { ARC_THRESHOLD } from '../decoding/acceptance/arc.js';
import { jsDivergence, meanLogprob } from '../decoding/logprobs.js';
import { rankLogits } from '../decoding/ranking.js';
import { NEUTRAL_SAMPLING, sample } from '../decoding/sampler.js';
import type { Reporter } from '../model/settings.js';
import { logitsAfter } from '../runtime/arc-calibration.js';
import { loadRunner, type Runner } from '../runtime/runner.js';
import type { RunnerSpec } from '../runtime/runner-spec.js';
import type { Sample } from './race.js';

/** Of a relaxed token that was not the target's likeliest. */
export interface Shift {
  readonly shift: number;
  readonly bound: number;
  /** What the bound had to be under. */
  readonly budget: number;
}

export interface Scored {
  /** The mean over its tokens, at temperature 1. */
  readonly logLikelihood?: number;
  readonly shifts?: readonly Shift[];
}

async function score(
  { prompt, tokens, seed, temperature, contestant }: Sample,
  { model, shiftBound }: Runner,
): Promise<Scored> {
  const [text, promptLength, cache] = [[...prompt.tokens, ...tokens], prompt.tokens.length, model.newSequence()];
  const rows = (await model.pass([cache.append(text.slice(0, -1), tokens.length).takeEntry()])).logits[0]!;
  const { accept, acceptThreshold = ARC_THRESHOLD } = contestant.method ?? {};
  const shifts: Shift[] = [];
  for (const [at, logits] of accept === 'arc' ? rows.entries() : []) {
    const history = { tokens: text.slice(0, promptLength + at), promptLength, path: [] };
    const [token, likeliest] = [tokens[at]!, rankLogits(logits, 1).tokens[0]!];
    if (token === likeliest || token === sample(logits, { ...NEUTRAL_SAMPLING, seed, temperature }, history)) continue;
    const fork = cache.fork(promptLength + at);
    const [own, other] = await logitsAfter(model, fork, [likeliest, token]).finally(() => fork.free());
    const bound = shiftBound!.of(token, likeliest, logits[likeliest]! - logits[token]!);
    shifts.push({ shift: jsDivergence(own!, other!), bound, budget: (1 - acceptThreshold) * shiftBound!.tolerance });
  }
  cache.free();
  return { logLikelihood: meanLogprob(rows, tokens), shifts };
}

/** The target must have a calibration if any contestant used one. */
export async function scoreTexts(
  target: RunnerSpec,
  samples: readonly Sample[],
  reporter: Reporter,
): Promise<Sample[]> {
  const runner = await loadRunner(target, reporter);
  try {
    const [scored, known] = [[] as Sample[], new Map<string, Scored>()];
    for (const each of samples) {
      const key = `${each.prompt.tokens} ${each.tokens}`;
      if (!known.has(key)) known.set(key, await score(each, runner));
      scored.push({ ...each, ...known.get(key) });
    }
    return scored;
  } finally {
    runner.release();
  }
}
