// Describes finished completions, for people and as JSON.
import type { Completion, Outcome, Output } from '../client/types.js';
import { stringifyWithSeeds } from '../options/seed.js';

/** Returns the decoding speed. The first token is left out, since it belongs to the prefill. */
export function tokensPerSecond({ tokens, stats }: Output & Outcome): number {
  return (1000 * (tokens.length - 1)) / stats.decodeMs;
}

/**
 * Says which drafters the rounds used, such as "self for 21 rounds, no draft for 2". It returns an empty string if there
 * were no rounds, as when every text ended with its first token.
 */
export function describeChoice(outcomes: readonly Outcome[]): string {
  const rounds = new Map<string, number>();
  let plain = 0;
  for (const { stats, roundsByDrafter } of outcomes) {
    plain += stats.rounds;
    for (const [name, count] of Object.entries(roundsByDrafter)) {
      rounds.set(name, (rounds.get(name) ?? 0) + count);
      plain -= count;
    }
  }
  if (plain > 0) rounds.set('no draft', plain);
  return [...rounds]
    .sort(([, a], [, b]) => b - a)
    .map(([name, count], index) => `${name} for ${count}${index > 0 ? '' : count === 1 ? ' round' : ' rounds'}`)
    .join(', ');
}

/** Formats a completion as a line of `--json`, with any further fields in `more`. */
export function toJson(
  {
    text,
    tokens,
    finishReason,
    promptTokens,
    seed,
    exactSeed,
    accept,
    engine,
    engineChanged,
    stats,
    logprobs,
  }: Completion,
  withLogprobs: boolean,
  more: object = {},
): string {
  const firstTokenMs = Number(stats.firstTokenMs.toFixed(1));
  const decodeMs = Number(stats.decodeMs.toFixed(1));
  const line = {
    text,
    tokens,
    finishReason,
    promptTokens,
    seed,
    exactSeed,
    accept,
    engine,
    engineChanged,
    stats: { ...stats, firstTokenMs, decodeMs },
    ...more,
  };
  return stringifyWithSeeds(withLogprobs ? { ...line, logprobs } : line);
}
