// What the load tests share.

import { randomUUID } from 'node:crypto';
import type { Log } from '../../services/telemetry/log.js';
import { type Configuration, FORGETFUL } from '../configurations.js';
import type { Contestant, Task } from '../contestant.js';
import type { BenchOptions } from '../options.js';
import { ownContestant } from '../own-contestant.js';
import { WARM_UP_PROMPT } from '../race.js';
import type { BenchSetup } from '../setup.js';

export interface LoadTrial extends BenchSetup {
  readonly options: BenchOptions;
  readonly log: Log;
}

export const scratchCluster = (): string => `bench-${randomUUID().slice(0, 8)}`;

/**
 * Returns the task with this index. The prompts repeat, each task has a seed of its own, and the temperature is the
 * last.
 */
export function taskAt({ prompts, options }: LoadTrial, index: number): Task {
  const { maxTokens: count, seed, temperature } = options;
  const { tokens, prediction } = prompts[index % prompts.length]!;
  return {
    prompt: tokens,
    prediction,
    count,
    seed: seed + index,
    temperature: temperature.at(-1)!,
  };
}

/** Starts these stacks, one at a time, and warms them up. `use` may add to the list; all are stopped after it. */
export async function withContestants<T>(
  trial: LoadTrial,
  stacks: readonly Configuration[],
  use: (contestants: Contestant[]) => Promise<T>,
): Promise<T> {
  const contestants: Contestant[] = [];
  try {
    for (const stack of stacks) {
      contestants.push(await ownContestant({ ...stack, ...FORGETFUL }, trial.log));
      const task = {
        ...taskAt(trial, 0),
        prompt: WARM_UP_PROMPT,
        prediction: undefined,
        count: Math.min(24, trial.options.maxTokens),
      };
      for (const size of new Set([1, stack.maxBatch])) await contestants.at(-1)!.run(new Array(size).fill(task));
    }
    return await use(contestants);
  } finally {
    await Promise.all(contestants.map((contestant) => contestant.stop()));
  }
}
