import { setTimeout as sleep } from 'node:timers/promises';
import type { Contestant, MeasuredRun, Scored, Task, Timelines } from './contestant.js';
import type { BenchPrompt } from './workload.js';

/** The pause before each timed run, since some engines' threads spin for a while after their last pass. */
export const SETTLE_MS = 30;
/** A prompt that is not from the file, so that no drafter sees in the warm-up what it is then timed on. */
export const WARM_UP_PROMPT = [11, 12, 13];
const WARM_UP_TOKENS = 48;

export interface RaceSettings {
  readonly prompts: readonly BenchPrompt[];
  readonly temperatures: readonly number[];
  /** The most tokens to generate for each prompt. */
  readonly count: number;
  /** The first prompt's seed. Each later prompt takes the next. */
  readonly seed: number;
  /** The model's end tokens, if answers are to stop at one. */
  readonly endTokens?: readonly number[] | undefined;
}

interface TimedRun extends MeasuredRun {
  readonly seed: number;
  /** The run's share of the wall-clock time of those that ran with it, prefill included. */
  readonly wallMs: number;
  readonly timelines?: Timelines | undefined;
}

export interface RaceResult extends TimedRun, Scored {
  readonly contestant: Contestant;
  readonly prompt: BenchPrompt;
  readonly temperature: number;
}

async function runTimed(contestant: Contestant, tasks: readonly Task[]): Promise<TimedRun[]> {
  await sleep(SETTLE_MS);
  const runs: TimedRun[] = [];
  for (let from = 0; from < tasks.length; from += contestant.concurrency) {
    const start = performance.now();
    const together = await contestant.run(tasks.slice(from, from + contestant.concurrency));
    const wallMs = (performance.now() - start) / together.length;
    const timelines = await contestant.timelines?.();
    runs.push(...together.map((run, index) => ({ ...run, seed: tasks[from + index]!.seed, wallMs, timelines })));
  }
  return runs;
}

/**
 * Times every contestant on every prompt. All run a prompt before any runs the next, and their order rotates, so that a
 * slow spell of the machine falls on all alike.
 */
export async function race(
  contestants: readonly Contestant[],
  settings: RaceSettings,
  onProgress: (done: number) => void,
): Promise<RaceResult[]> {
  const { prompts, temperatures, count, seed, endTokens } = settings;
  for (const contestant of contestants) {
    const task = { prompt: WARM_UP_PROMPT, count: Math.min(count, WARM_UP_TOKENS), seed };
    for (const temperature of contestant.temperature === undefined ? temperatures : [contestant.temperature])
      await contestant.run([{ ...task, temperature }]);
  }
  const order = [...contestants];
  const stride = Math.max(...contestants.map(({ concurrency }) => concurrency));
  const results: RaceResult[] = [];
  for (let from = 0; from < prompts.length; from += stride) {
    const group = prompts.slice(from, from + stride);
    for (const temperature of temperatures) {
      const tasks = group.map(({ tokens, prediction, structuredOutput }, index) => ({
        prompt: tokens,
        prediction,
        structuredOutput,
        count,
        temperature,
        seed: seed + from + index,
        endTokens,
      }));
      for (const contestant of order.filter((each) => (each.temperature ?? temperature) === temperature)) {
        const runs = await runTimed(contestant, tasks);
        results.push(...runs.map((run, index) => ({ ...run, contestant, prompt: group[index]!, temperature })));
      }
    }
    order.push(order.shift()!);
    onProgress(from + group.length);
  }
  return results;
}
