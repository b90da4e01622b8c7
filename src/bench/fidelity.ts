import { klDivergence } from '../decoding/logprobs.js';
import type { Contestant } from './contestant.js';
import type { RaceResult } from './race.js';

/**
 * Measures each contestant's mean KL divergence from our f32, over the texts that our f32 wrote at the last
 * temperature.
 */
export async function measureFidelity(
  contestants: readonly Contestant[],
  results: readonly RaceResult[],
): Promise<Map<Contestant, number>> {
  const reference = contestants.find(({ kind, precision }) => kind === 'plain' && precision === 'f32')!;
  const texts = results.filter(
    ({ contestant, temperature, tokens }) =>
      contestant === reference && tokens.length > 0 && temperature === results.at(-1)!.temperature,
  );
  const means = new Map(contestants.filter((other) => other.logits && other !== reference).map((other) => [other, 0]));
  for (const { prompt, tokens } of texts) {
    const text = [...prompt.tokens, ...tokens.slice(0, -1)];
    const count = tokens.length;
    const expected = await reference.logits!(text, count);
    const width = expected.length / count;
    for (const [other, mean] of means) {
      const actual = await other.logits!(text, count);
      let sum = 0;
      for (let at = 0; at < expected.length; at += width) {
        sum += klDivergence(expected.subarray(at, at + width), actual.subarray(at, at + width));
      }
      means.set(other, mean + sum / count / texts.length);
    }
  }
  return means;
}
