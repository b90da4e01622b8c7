import { setTimeout as sleep } from 'node:timers/promises';
import type { Contestant, MeasuredRun, Scored, Task, Timelines } from './contestant.js';
import type { BenchPrompt } from './workload.js';

/** Some engines' threads spin for a while after their last pass. */
export const SETTLE_MS = 30;
const WARM_UP_TOKENS = 48;

export interface RaceSettings {
  readonly prompts: readonly BenchPrompt[];
  readonly temperatures: readonly number[];
  readonly count: number;
  readonly seed: number;
  /** As in Task. */
  readonly endTokens?: readonly number[] | undefined;
}

interface TimedRun extends MeasuredRun {
  readonly seed: number;
  /** Its share of the wall clock, prefill included. */
  readonly wallMs: number;
  readonly timelines?: Timelines | undefined;
}

export interface RaceResult extends TimedRun, Scored {
  readonly contestant: Contestant;
  readonly prompt: BenchPrompt;
  readonly temperature: number;
}

async function takeTurn(contestant: Contestant, tasks: readonly Task[]): Promise<TimedRun[]> {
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

/** Every contestant runs a prompt before any runs the next, and the order rotates, so a slow spell falls on all alike. */
export async function race(
  contestants: readonly Contestant[],
  course: RaceSettings,
  onProgress: (done: number) => void,
): Promise<RaceResult[]> {
  const { prompts, temperatures, count, seed, endTokens } = course;
  for (const contestant of contestants) {
    // A fixed prompt that is not the file's, so that no drafter has seen what it is timed on.
    const task = { prompt: [11, 12, 13], count: Math.min(count, WARM_UP_TOKENS), seed };
    for (const temperature of contestant.temperature === undefined ? temperatures : [contestant.temperature])
      await contestant.run([{ ...task, temperature }]);
  }
  const order = [...contestants];
  const stride = Math.max(...contestants.map(({ concurrency }) => concurrency));
  const samples: RaceResult[] = [];
  for (let from = 0; from < prompts.length; from += stride) {
    const group = prompts.slice(from, from + stride);
    for (const temperature of temperatures) {
      const tasks = group.map(({ tokens }, index) => ({
        prompt: tokens,
        count,
        temperature,
        seed: seed + from + index,
        endTokens,
      }));
      for (const contestant of order.filter((each) => (each.temperature ?? temperature) === temperature)) {
        const runs = await takeTurn(contestant, tasks);
        samples.push(...runs.map((run, index) => ({ ...run, contestant, prompt: group[index]!, temperature })));
      }
    }
    order.push(order.shift()!);
    onProgress(from + group.length);
  }
  return samples;
}
