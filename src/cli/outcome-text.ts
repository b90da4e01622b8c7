// Describes finished completions, for people and as JSON.
import type { Completion, Outcome, Output } from '../client/types.js';
import { stringifyWithSeeds } from '../options/seed.js';
import { totalMs } from '../requests/timing.js';

/** The target's reasons for a round with no draft, in words. */
const NO_DRAFT_REASONS: Readonly<Record<string, string>> = {
  absent: 'no draft worker was ready',
  late: "the drafter's guesses came too late",
  resting: 'drafts were not repaying their time',
  unsure: 'no guess was likely enough to be worth checking',
  busy: 'the batch had no rows to spare',
};
/** The reason is given if at least this share of the rounds had no draft. */
const NOTABLE_SHARE = 0.25;

const sumOver = (outcomes: readonly Outcome[], of: (outcome: Outcome) => number) =>
  outcomes.reduce((sum, outcome) => sum + of(outcome), 0);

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

/** Says what drafting gained, such as "3.1 tokens a pass, about 2.4 times the speed of plain decoding". */
export function describeGain(outcomes: readonly Outcome[]): string {
  const tokensPerPass =
    1 + sumOver(outcomes, ({ stats }) => stats.accepted) / sumOver(outcomes, ({ stats }) => stats.rounds);
  const gain = sumOver(outcomes, ({ plainMs = 0 }) => plainMs) / sumOver(outcomes, ({ timing }) => totalMs(timing));
  // An older server gives no estimate, and without any draft the estimate would show only its own error.
  const isKnown = gain > 0 && gain < Infinity && outcomes.some(({ stats }) => stats.drafted > 0);
  const speed = isKnown ? `, about ${gain.toFixed(1)} times the speed of plain decoding` : '';
  return `${tokensPerPass.toFixed(1)} tokens a pass${speed}`;
}

/** Returns the commonest reason for a round with no draft, or undefined if few rounds had none. */
export function describeNoDraft(outcomes: readonly Outcome[]): string | undefined {
  const counts = Object.entries(NO_DRAFT_REASONS).map(([reason, words]) => ({
    words,
    rounds: sumOver(outcomes, ({ roundsWithoutDraft }) => roundsWithoutDraft?.[reason] ?? 0),
  }));
  const without = counts.reduce((sum, { rounds }) => sum + rounds, 0);
  if (without === 0 || without < NOTABLE_SHARE * sumOver(outcomes, ({ stats }) => stats.rounds)) return undefined;
  return counts.sort((a, b) => b.rounds - a.rounds)[0]!.words;
}

/** Returns the mean milliseconds of the target's pass. */
export function meanPassMs(outcomes: readonly Outcome[]): number {
  return sumOver(outcomes, ({ timing }) => timing.targetPassMs) / sumOver(outcomes, ({ stats }) => stats.rounds);
}

/** Formats a completion as a line of `--json`, with any further fields in `more`. */
export function toJson(
  {
    text,
    reasoning,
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
    reasoning,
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
