// Seed-keyed sampling: the token at a position is the argmax of logit / T + gumbel(seed, choice,
// position, token) after penalties and filters. A drafter ranks its own logits the same way, and so
// guesses the sampled token, not merely the likely one.
import { type Filters, filterCutoff } from './filters.js';
import { type NoiseSource, noiseAt } from './noise.js';
import { type History, type Penalties, penalise } from './penalties.js';
import { type Ranking, rankLogits, rankNoised } from './ranking.js';

const LOWEST_FLOAT32 = -(2 - 2 ** -23) * 2 ** 127;

export interface Sampling extends Filters, Penalties, NoiseSource {}

/** The model's own distribution, untouched. */
export const NEUTRAL_SAMPLING: Sampling = {
  seed: 0,
  choice: 0,
  temperature: 1,
  topK: 0,
  topP: 1,
  minP: 0,
  repetitionPenalty: 1,
  presencePenalty: 0,
  frequencyPenalty: 0,
  minTokens: 0,
  endTokens: [],
};

export function isGreedy({ temperature }: Sampling): boolean {
  return temperature < 1e-5;
}

/** Returns the `width` tokens that come nearest to being sampled, best first, with scores in units of logits. */
export function rank(logits: Float32Array, sampling: Sampling, history: History, width: number): Ranking {
  const penalised = penalise(logits, sampling, history);
  if (isGreedy(sampling)) return rankLogits(penalised, width);
  const key = noiseAt(sampling, history.tokens.length + history.path.length);
  // Tokens that are ruled out stay under any finite cutoff, which spares working out their noise.
  const cutoff = Math.max(LOWEST_FLOAT32, filterCutoff(penalised, sampling));
  return rankNoised(penalised, width, key, sampling.temperature, cutoff);
}

export function sample(logits: Float32Array, sampling: Sampling, history: History): number {
  const [token] = rank(logits, sampling, history, 1).tokens;
  if (token === undefined) throw new Error('the model gave no finite logit to sample from');
  return token;
}
