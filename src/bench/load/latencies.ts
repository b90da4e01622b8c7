// Measures how much time Redis costs a lone stream, and how much a cached prefix saves it.
import { privateSettings } from '../../coordinator/settings.js';
import { median } from '../../decoding/median.js';
import { invalid } from '../../errors.js';
import type { ChosenPrecision } from '../../model/settings.js';
import { plainStack } from '../configurations.js';
import type { Contestant, MeasuredRun, Task } from '../contestant.js';
import { type Columns, fixed } from '../table.js';
import { type LoadTrial, scratchCluster, taskAt, withContestants } from './trial.js';

/**
 * The tokens in a prompt of the Redis test. They are few, so that the prefill's noise does not hide a few milliseconds.
 */
const SHORT_PROMPT = 8;
/** How many times each prompt's first token is timed. */
const FIRST_TOKENS_A_PROMPT = 8;
const PREFIX_TOKENS = 500;
const SUFFIX_TOKENS = 10;
/** How many prefixes are tried for each of `--rounds`. */
const PREFIXES_A_ROUND = 8;

export interface RedisFigures {
  readonly precision: ChosenPrecision;
  readonly firstTokenMs: number;
  /** What Redis adds to the time to the first token, as the median over pairs of runs. */
  readonly addedFirstTokenMs: number;
  /** The decoding time with Redis over that without, as the median over pairs of runs. */
  readonly decodeRatio: number;
}

export interface PrefixFigures {
  readonly name: string;
  readonly precision: ChosenPrecision;
  readonly coldMs: number;
  readonly cachedMs: number;
}

export const REDIS_COLUMNS: Columns<RedisFigures> = {
  Precision: ({ precision }) => precision,
  'First token ms, without': (row) => fixed(row.firstTokenMs, 1),
  'Ms added to it': (row) => fixed(row.addedFirstTokenMs, 1),
  'Added to decoding': (row) => `${fixed(100 * (row.decodeRatio - 1), 1)}%`,
};

export const PREFIX_COLUMNS: Columns<PrefixFigures> = {
  Configuration: ({ precision, name }) => `${precision} ${name}`,
  'First token ms, cold': (row) => fixed(row.coldMs, 0),
  Cached: (row) => fixed(row.cachedMs, 0),
  Ratio: (row) => fixed(row.coldMs / row.cachedMs, 1),
};

/** Runs each task on both contestants, which take turns to go first. */
async function pairs([a, b]: readonly Contestant[], tasks: readonly Task[]): Promise<[MeasuredRun, MeasuredRun][]> {
  const results: [MeasuredRun, MeasuredRun][] = [];
  for (const [index, task] of tasks.entries()) {
    const [first, second] = index % 2 ? [b!, a!] : [a!, b!];
    const runs: [MeasuredRun, MeasuredRun] = [(await first.run([task]))[0]!, (await second.run([task]))[0]!];
    results.push(index % 2 ? [runs[1], runs[0]] : runs);
  }
  return results;
}

export function measureRedis(trial: LoadTrial, precision: ChosenPrecision): Promise<RedisFigures> {
  const { options, prompts } = trial;
  const plain = plainStack(options, precision);
  const service = privateSettings({ redis: options.redis, cluster: scratchCluster() });
  return withContestants(trial, [plain, { ...plain, service }], async (both) => {
    const tasks = Array.from({ length: options.rounds * prompts.length }, (_, index) => {
      const task = taskAt(trial, index);
      return { ...task, prompt: task.prompt.slice(0, SHORT_PROMPT) };
    });
    const starts = await pairs(
      both,
      tasks.flatMap((task) => new Array(FIRST_TOKENS_A_PROMPT).fill({ ...task, count: 1 })),
    );
    const decodes = await pairs(both, tasks);
    return {
      precision,
      firstTokenMs: median(starts.map(([without]) => without.firstTokenMs)),
      addedFirstTokenMs: median(starts.map(([without, through]) => through.firstTokenMs - without.firstTokenMs)),
      decodeRatio: median(decodes.map(([without, through]) => through.decodeMs / without.decodeMs)),
    };
  });
}

export function measurePrefix(trial: LoadTrial, precision: ChosenPrecision): Promise<PrefixFigures[]> {
  const { options, prompts } = trial;
  const text = prompts.flatMap(({ tokens }) => tokens);
  if (text.length < 2 * PREFIXES_A_ROUND * options.rounds)
    throw invalid('the prompts are too short to cut prefixes from');
  const cut = (from: number, length: number) => Array.from({ length }, (_, at) => text[(from + at) % text.length]!);
  const stacks = [...new Set(['none', ...options.draft])].map((draft) => ({
    ...plainStack(options, precision),
    draft,
    prefixCache: 1,
  }));
  return withContestants(trial, stacks, async (contestants) => {
    const times = contestants.map((): [number[], number[]] => [[], []]);
    const total = PREFIXES_A_ROUND * options.rounds;
    for (let index = 0; index < total; index++) {
      const from = Math.floor((index * text.length) / total);
      for (const [which, contestant] of contestants.entries()) {
        // The first visit finds the cache cold, and the second finds the prefix there.
        for (const visit of [0, 1]) {
          const prompt = [...cut(from, PREFIX_TOKENS), ...cut(from + visit, SUFFIX_TOKENS)];
          times[which]![visit]!.push((await contestant.run([{ ...taskAt(trial, index), prompt }]))[0]!.firstTokenMs);
        }
      }
    }
    return contestants.map(({ name }, at) => ({
      name,
      precision,
      coldMs: median(times[at]![0]),
      cachedMs: median(times[at]![1]),
    }));
  });
}
