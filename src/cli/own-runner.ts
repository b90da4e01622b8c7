import { planStack } from '../coordinator/stack-plan.js';
import type { Runner } from '../model/runner.js';
import type { RunnerSpec } from '../model/runner-spec.js';
import type { Values } from '../services/options/option.js';
import { STACK_OPTIONS } from '../services/options/stack.js';
import { pick } from './command.js';
import { TERMINAL } from './terminal.js';

const { model, precision, threads, device, cacheDir } = STACK_OPTIONS;

/** For a command that runs the target in its own process. */
export const RUNNER_OPTIONS = { model, precision, threads, device, cacheDir };

export async function planRunner(options: Values<typeof RUNNER_OPTIONS>): Promise<RunnerSpec> {
  return (await planStack({ ...pick(RUNNER_OPTIONS, options), draft: 'none' }, 1, TERMINAL)).target;
}

export async function withRunner<T>(spec: RunnerSpec, use: (runner: Runner) => Promise<T>): Promise<T> {
  const runner = await (await import('../model/runner.js')).loadRunner(spec, TERMINAL);
  return use(runner).finally(runner.release);
}
