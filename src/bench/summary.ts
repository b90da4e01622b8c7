import type { Timing } from '../client/types.js';
import { median } from '../decoding/median.js';
import { addTimings, NO_TIME } from '../requests/timing.js';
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
  /** For each stream, after the first token. */
  readonly tokensPerSecond: number;
  /** Over our plain decoding in the same precision, on the same device. */
  readonly speedUp: number;
  /** The same, on the prompts where this contestant's text does not loop. */
  readonly speedUpWithoutLoops: number | undefined;
  /** By the wall clock, prefill included. */
  readonly endToEndSpeedUp: number;
  /** Over the fastest peer in the same precision, if there is one. */
  readonly overBestPeer: number | undefined;
  readonly firstTokenMs: number;
  /** Prompt tokens over the time to the first token. */
  readonly prefillTokensPerSecond: number;
  readonly tau: number;
  /** The median. */
  readonly selfRepetition: number;
  readonly loopingTexts: number;
  /** Texts that differ from plain decoding's. Undefined for a peer, and for a rule that is not the exact one. */
  readonly changedTexts: number | undefined;
  /** The share of its tokens that a lossy rule accepted in place of the target's own. */
  readonly relaxed: number;
  /** The mean token's, if it was measured. */
  readonly logLikelihood: number | undefined;
  /** For arc's relaxed tokens, the target's likeliest aside. */
  readonly coverage: Coverage | undefined;
  /** The mean round. */
  readonly roundMs: Timing | undefined;
  readonly roundsByDrafter: Record<string, number>;
  /** A drafter's passes in the mean round, rollouts and the reading of prompts included. */
  readonly draftPasses: number | undefined;
  readonly mirror: MirrorFigures | undefined;
}

export interface Coverage {
  readonly tokens: number;
  readonly meanShift: number;
  /** The shares whose shift was within its own bound, and within what that bound had to be under. */
  readonly withinBound: number;
  readonly withinBudget: number;
}

export interface Section {
  readonly temperature: number;
  readonly overall: Figures[];
  readonly categories: Record<string, Figures[]>;
}

const total = (samples: readonly RaceResult[], of: (sample: RaceResult) => number) =>
  samples.reduce((sum, sample) => sum + of(sample), 0);
const decoded = (samples: readonly RaceResult[]) => total(samples, ({ tokens }) => Math.max(0, tokens.length - 1));
const speed = (samples: readonly RaceResult[]) =>
  (1000 * decoded(samples)) / total(samples, ({ decodeMs }) => decodeMs);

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

function figuresOf(
  contestant: Contestant,
  contestants: readonly Contestant[],
  everyone: readonly RaceResult[],
): Figures {
  const { name, precision, kind, device } = contestant;
  const own = everyone.filter((sample) => sample.contestant === contestant);
  const baseline = contestants.find(
    (other) => other.kind === 'plain' && other.precision === precision && other.device === (device ?? other.device),
  );
  const plain = everyone.filter((sample) => sample.contestant === baseline);
  const peerSpeeds = contestants
    .filter((other) => other.kind === 'peer' && other.precision === precision)
    .map((peer) => speed(everyone.filter((sample) => sample.contestant === peer)));
  const prefillMs = total(own, ({ firstTokenMs }) => firstTokenMs);
  const timelines = own.flatMap((sample) => sample.timelines ?? []);
  const repetition = own.map(({ prompt, tokens }) => selfRepetition(prompt.tokens, tokens));
  const [ownFresh, plainFresh] = [own, plain].map((samples) =>
    samples.filter((_, index) => repetition[index]! < LOOPING_FROM),
  );
  const rounds = total(own, (sample) => sample.rounds);
  const time = own.reduce((sum, { timing }) => addTimings(sum, timing ?? NO_TIME), NO_TIME);
  const roundsByDrafter: Record<string, number> = {};
  for (const [drafter, count] of own.flatMap((sample) => Object.entries(sample.roundsByDrafter ?? {}))) {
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
    speedUpWithoutLoops: ownFresh!.length > 0 ? speed(ownFresh!) / speed(plainFresh!) : undefined,
    endToEndSpeedUp: total(plain, ({ wallMs }) => wallMs) / total(own, ({ wallMs }) => wallMs),
    overBestPeer: peerSpeeds.length > 0 ? speed(own) / Math.max(...peerSpeeds) : undefined,
    firstTokenMs: prefillMs / own.length,
    prefillTokensPerSecond: (1000 * total(own, ({ prompt }) => prompt.tokens.length)) / prefillMs,
    tau: decoded(own) / rounds,
    selfRepetition: median(repetition),
    loopingTexts: own.length - ownFresh!.length,
    relaxed: total(own, ({ relaxed = 0 }) => relaxed) / total(own, ({ tokens }) => tokens.length),
    logLikelihood: own[0]?.logLikelihood && total(own, ({ logLikelihood }) => logLikelihood!) / own.length,
    coverage: coverageOf(own.flatMap(({ shifts = [] }) => shifts)),
    changedTexts:
      kind === 'peer' || (contestant.method?.accept ?? 'exact') !== 'exact'
        ? undefined
        : own.filter(({ tokens }, index) => tokens.join() !== plain[index]!.tokens.join()).length,
    roundMs: kind === 'peer' ? undefined : perRound,
    roundsByDrafter,
    draftPasses: timelines.length > 0 ? timelines.flatMap(({ drafter }) => drafter).length / rounds : undefined,
    mirror: mirrorFigures(timelines),
  };
}

/** The samples must be in the race's order, in which every contestant meets the prompts in the same order. */
export function summarise(contestants: readonly Contestant[], samples: readonly RaceResult[]): Section[] {
  return [...new Set(samples.map(({ temperature }) => temperature))].map((temperature) => {
    const section = samples.filter((sample) => sample.temperature === temperature);
    const table = (subset: readonly RaceResult[]) =>
      contestants
        .filter((contestant) => subset.some((sample) => sample.contestant === contestant))
        .map((contestant) => figuresOf(contestant, contestants, subset));
    const categories = [...new Set(section.map(({ prompt }) => prompt.category))].map((category) => [
      category,
      table(section.filter(({ prompt }) => prompt.category === category)),
    ]);
    return { temperature, overall: table(section), categories: Object.fromEntries(categories) };
  });
}
