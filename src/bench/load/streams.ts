// Measures throughput by the number of streams. Every engine runs the same prompts at every number.
import { setTimeout as sleep } from 'node:timers/promises';
import { median } from '../../decoding/median.js';
import type { ChosenPrecision } from '../../model/settings.js';
import { plainStack } from '../configurations.js';
import type { Contestant, MeasuredRun } from '../contestant.js';
import { SETTLE_MS } from '../race.js';
import { type Columns, fixed } from '../table.js';
import { type LoadTrial, taskAt, withContestants } from './trial.js';

export interface StreamFigures {
  readonly name: string;
  readonly precision: ChosenPrecision;
  readonly streams: number;
  /** Generated tokens over all streams, by the wall clock, prefill included. */
  readonly tokensPerSecond: number;
  /** The throughput over that of plain decoding with the fewest streams. */
  readonly overOne: number;
  /** The throughput over that of plain decoding with as many streams. */
  readonly overPlain: number;
  readonly firstTokenMs: number;
  readonly tokenMs: number;
  readonly tau: number;
  /** How many texts differ from plain decoding's with the fewest streams. It is undefined for a peer. */
  readonly changedTexts: number | undefined;
  readonly texts: number;
}

export const STREAM_COLUMNS: Columns<StreamFigures> = {
  Configuration: ({ precision, name }) => `${precision} ${name}`,
  Streams: ({ streams }) => String(streams),
  'Tokens/s': (row) => fixed(row.tokensPerSecond, 1),
  '× fewest plain': (row) => fixed(row.overOne, 2),
  '× plain': (row) => fixed(row.overPlain, 2),
  'First token ms': (row) => fixed(row.firstTokenMs, 0),
  'Ms a token': (row) => fixed(row.tokenMs, 1),
  τ: (row) => fixed(row.tau, 2),
  Changed: (row) => (row.changedTexts === undefined ? '' : `${row.changedTexts}/${row.texts}`),
};

interface Totals {
  wallMs: number;
  readonly runs: MeasuredRun[];
}

/**
 * Splits the prompts into waves of each size, whose prompts run at once. The order spreads every size over the whole
 * run.
 */
export function wavesOf(total: number, sizes: readonly number[]): { from: number; size: number }[] {
  const waves = sizes.flatMap((size) =>
    Array.from({ length: Math.floor(total / size) }, (_, at) => ({ from: at * size, size })),
  );
  return waves.sort((a, b) => a.from + a.size / 2 - (b.from + b.size / 2));
}

function figuresOf(totals: Map<Contestant, Map<number, Totals>>, sizes: readonly number[]): StreamFigures[] {
  const sum = (runs: readonly MeasuredRun[], part: (run: MeasuredRun) => number) =>
    runs.reduce((total, run) => total + part(run), 0);
  const speed = ({ runs, wallMs }: Totals) => (1000 * sum(runs, ({ tokens }) => tokens.length)) / wallMs;
  const plain = [...totals.values()][0]!;
  const fewest = plain.get(sizes[0]!)!;
  return sizes.flatMap((streams) =>
    [...totals].map(([{ name, precision, kind }, bySize]) => {
      const sizeTotals = bySize.get(streams)!;
      const { runs } = sizeTotals;
      const changed = runs.filter(({ tokens }, at) => tokens.join() !== (fewest.runs[at]?.tokens ?? tokens).join());
      return {
        name: name.replace(/, batch \d+$/, ''),
        precision,
        streams,
        texts: runs.length,
        tokensPerSecond: speed(sizeTotals),
        overOne: speed(sizeTotals) / speed(fewest),
        overPlain: speed(sizeTotals) / speed(plain.get(streams)!),
        firstTokenMs: median(runs.map(({ firstTokenMs }) => firstTokenMs)),
        tokenMs: median(runs.map(({ decodeMs, tokens }) => decodeMs / Math.max(1, tokens.length - 1))),
        tau: sum(runs, ({ tokens }) => tokens.length - 1) / sum(runs, ({ rounds }) => rounds),
        changedTexts: kind === 'peer' ? undefined : changed.length,
      };
    }),
  );
}

export function measureStreams(trial: LoadTrial, precision: ChosenPrecision): Promise<StreamFigures[]> {
  const { options, prompts, endTokens, log } = trial;
  const sizes = [...new Set(options.streams)].sort((a, b) => a - b);
  const maxBatch = sizes.at(-1)!;
  const stacks = [...new Set(['none', ...options.draft])].map((draft) => ({
    ...plainStack(options, precision),
    draft,
    maxBatch,
  }));
  return withContestants(trial, stacks, async (contestants) => {
    await trial.addPeers(contestants, precision, maxBatch);
    const blank = () => new Map(sizes.map((size) => [size, { wallMs: 0, runs: [] as MeasuredRun[] }]));
    const totals = new Map(contestants.map((contestant) => [contestant, blank()]));
    const total = maxBatch * Math.max(1, Math.floor((options.rounds * prompts.length) / maxBatch));
    for (const { from, size } of wavesOf(total, sizes)) {
      const tasks = Array.from({ length: size }, (_, at) => ({ ...taskAt(trial, from + at), endTokens }));
      // The contestants' order is reversed from one wave to the next.
      for (const contestant of (from / size) % 2 ? contestants.toReversed() : contestants) {
        await sleep(SETTLE_MS);
        const sizeTotals = totals.get(contestant)!.get(size)!;
        const start = performance.now();
        sizeTotals.runs.push(...(await contestant.run(tasks)));
        sizeTotals.wallMs += performance.now() - start;
      }
      if (size === sizes[0]) log.info(`${precision}: ${from + size} of ${total} prompts`);
    }
    return figuresOf(totals, sizes);
  });
}
