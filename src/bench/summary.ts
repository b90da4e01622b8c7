// Sums up a race's results into figures for each contestant, by temperature and by category.
import type { Timing } from '../client/types.js';
import { median } from '../decoding/median.js';
import { addTimings, NO_TIME, totalMs } from '../requests/timing.js';
import type { Contestant, Shift } from './contestant.js';
import { type MirrorFigures, mirrorFigures } from './mirror/rounds.js';
import type { RaceResult } from './race.js';
import { selfRepetition } from './self-repetition.js';

/** A text counts as looping, or as mostly copied, from this self-repetition on. */
export const LOOPING_FROM = 2;

/** One contestant's figures over a set of prompts at one temperature. */
export interface Figures {
  readonly name: string;
  readonly precision: string;
  readonly prompts: number;
  /** The decoding speed of each stream, after its first token. */
  readonly tokensPerSecond: number;
  /** The speed over that of our plain decoding, in the same precision and on the same device. */
  readonly speedUp: number;
  /** The speed-up on only those prompts where this contestant's text does not loop. */
  readonly speedUpWithoutLoops: number | undefined;
  /** The speed-up by the wall clock, prefill included. */
  readonly endToEndSpeedUp: number;
  /** The speed over that of the fastest peer in the same precision, if there is one. */
  readonly overBestPeer: number | undefined;
  readonly firstTokenMs: number;
  /** Prompt tokens over the time to the first token. */
  readonly prefillTokensPerSecond: number;
  readonly tau: number;
  /** The median of the texts' self-repetition. */
  readonly selfRepetition: number;
  readonly loopingTexts: number;
  /** How many texts differ from plain decoding's. It is undefined for a peer, and for any rule but `exact`. */
  readonly changedTexts: number | undefined;
  /** The share of its tokens that a lossy rule accepted in place of the target's own. */
  readonly relaxed: number;
  /** The mean log-likelihood of a token, if it was measured. */
  readonly logLikelihood: number | undefined;
  /** How well the arc rule's bound held, for the tokens that it accepted that were not the target's likeliest. */
  readonly coverage: Coverage | undefined;
  /** Where the milliseconds of the mean round went. */
  readonly roundMs: Timing | undefined;
  /** The share of a round that the target and the drafter spent on grammars, if any prompt had one. */
  readonly grammarShare: number | undefined;
  readonly roundsByDrafter: Record<string, number>;
  /** A drafter's passes in the mean round, rollouts and the reading of prompts included. */
  readonly draftPasses: number | undefined;
  readonly mirror: MirrorFigures | undefined;
}

export interface Coverage {
  readonly tokens: number;
  readonly meanShift: number;
  /** The share of those tokens whose shift was within its bound. */
  readonly withinBound: number;
  /** The share whose shift was within the limit that the bound had to be under. */
  readonly withinBudget: number;
}

export interface Section {
  readonly temperature: number;
  readonly overall: Figures[];
  readonly categories: Record<string, Figures[]>;
}

const total = (results: readonly RaceResult[], of: (result: RaceResult) => number) =>
  results.reduce((sum, result) => sum + of(result), 0);
const decoded = (results: readonly RaceResult[]) => total(results, ({ tokens }) => Math.max(0, tokens.length - 1));
const speed = (results: readonly RaceResult[]) =>
  (1000 * decoded(results)) / total(results, ({ decodeMs }) => decodeMs);

function coverageOf(shifts: readonly Shift[]): Coverage | undefined {
  const mean = (of: (each: Shift) => number | boolean) =>
    shifts.reduce((sum, each) => sum + Number(of(each)), 0) / shifts.length;
  if (shifts.length === 0) return undefined;
  return {
    tokens: shifts.length,
    meanShift: mean(({ shift }) => shift),
    withinBound: mean(({ shift, bound }) => shift <= bound),
    withinBudget: mean(({ shift, budget }) => shift <= budget),
  };
}

function figuresOf(contestant: Contestant, contestants: readonly Contestant[], all: readonly RaceResult[]): Figures {
  const { name, precision, kind, device } = contestant;
  const own = all.filter((result) => result.contestant === contestant);
  const baseline = contestants.find(
    (other) => other.kind === 'plain' && other.precision === precision && other.device === (device ?? other.device),
  );
  const plain = all.filter((result) => result.contestant === baseline);
  const peerSpeeds = contestants
    .filter((other) => other.kind === 'peer' && other.precision === precision)
    .map((peer) => speed(all.filter((result) => result.contestant === peer)));
  const prefillMs = total(own, ({ firstTokenMs }) => firstTokenMs);
  const timelines = own.flatMap((result) => result.timelines ?? []);
  const repetition = own.map(({ prompt, tokens }) => selfRepetition(prompt.tokens, tokens));
  const isUnlooped = (_: RaceResult, index: number) => repetition[index]! < LOOPING_FROM;
  const ownUnlooped = own.filter(isUnlooped);
  const plainUnlooped = plain.filter(isUnlooped);
  const rounds = total(own, (result) => result.rounds);
  const time = own.reduce((sum, { timing }) => addTimings(sum, timing ?? NO_TIME), NO_TIME);
  const roundsByDrafter: Record<string, number> = {};
  for (const [drafter, count] of own.flatMap((result) => Object.entries(result.roundsByDrafter ?? {}))) {
    roundsByDrafter[drafter] = (roundsByDrafter[drafter] ?? 0) + count;
  }
  const perRound = Object.fromEntries(
    Object.entries(time).map(([part, ms]) => [part, ms / rounds]),
  ) as unknown as Timing;
  return {
    name,
    precision,
    prompts: own.length,
    tokensPerSecond: speed(own),
    speedUp: speed(own) / speed(plain),
    speedUpWithoutLoops: ownUnlooped.length > 0 ? speed(ownUnlooped) / speed(plainUnlooped) : undefined,
    endToEndSpeedUp: total(plain, ({ wallMs }) => wallMs) / total(own, ({ wallMs }) => wallMs),
    overBestPeer: peerSpeeds.length > 0 ? speed(own) / Math.max(...peerSpeeds) : undefined,
    firstTokenMs: prefillMs / own.length,
    prefillTokensPerSecond: (1000 * total(own, ({ prompt }) => prompt.tokens.length)) / prefillMs,
    tau: decoded(own) / rounds,
    selfRepetition: median(repetition),
    loopingTexts: own.length - ownUnlooped.length,
    relaxed: total(own, ({ relaxed = 0 }) => relaxed) / total(own, ({ tokens }) => tokens.length),
    logLikelihood: own[0]?.logLikelihood && total(own, ({ logLikelihood }) => logLikelihood!) / own.length,
    coverage: coverageOf(own.flatMap(({ shifts = [] }) => shifts)),
    changedTexts:
      kind === 'peer' || (contestant.method?.accept ?? 'exact') !== 'exact'
        ? undefined
        : own.filter(({ tokens }, index) => tokens.join() !== plain[index]!.tokens.join()).length,
    roundMs: kind === 'peer' ? undefined : perRound,
    grammarShare: total(own, ({ grammarMs = 0 }) => grammarMs) / totalMs(time) || undefined,
    roundsByDrafter,
    draftPasses: timelines.length > 0 ? timelines.flatMap(({ drafter }) => drafter).length / rounds : undefined,
    mirror: mirrorFigures(timelines),
  };
}

/**
 * Returns a section for each temperature. The results must be in the race's order, in which every contestant meets the
 * prompts in the same order.
 */
export function summarise(contestants: readonly Contestant[], results: readonly RaceResult[]): Section[] {
  return [...new Set(results.map(({ temperature }) => temperature))].map((temperature) => {
    const section = results.filter((result) => result.temperature === temperature);
    const table = (subset: readonly RaceResult[]) =>
      contestants
        .filter((contestant) => subset.some((result) => result.contestant === contestant))
        .map((contestant) => figuresOf(contestant, contestants, subset));
    const categories = [...new Set(section.map(({ prompt }) => prompt.category))].map((category) => [
      category,
      table(section.filter(({ prompt }) => prompt.category === category)),
    ]);
    return { temperature, overall: table(section), categories: Object.fromEntries(categories) };
  });
}
