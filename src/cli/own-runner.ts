// For the commands that load the target in their own process, with no workers: calibrate, corpus build and router build.
import { invalid } from '../errors.js';
import { planStack } from '../launch/stack-plan.js';
import { readArchitecture } from '../model/families/index.js';
import { plainOpenings } from '../model/text/openings.js';
import { Tokenizer } from '../model/text/tokenizer.js';
import { only, type Values } from '../options/option.js';
import { STACK_OPTIONS } from '../options/stack.js';
import type { RunnerWithAddOns, TargetSpec } from '../runner/add-ons.js';
import type { RunnerSpec } from '../runtime/runner-spec.js';
import { pick } from './command.js';
import { type PROMPT_OPTIONS, readPrompts } from './files/prompt-file.js';
import { TERMINAL } from './terminal.js';

export const RUNNER_OPTIONS = only(STACK_OPTIONS, 'model', 'precision', 'engine', 'threads', 'device', 'cacheDir');

export async function planRunner(options: Values<typeof RUNNER_OPTIONS>): Promise<RunnerSpec> {
  return (await planStack({ ...pick(RUNNER_OPTIONS, options), draft: 'none' }, 1, TERMINAL)).target;
}

/**
 * Returns the prompts from which a command has the target write texts, and how many tokens fit after any of them. Each
 * prompt is cut to half of the context. Without `--prompts`, it makes its own.
 */
export function openingsFrom(
  { prompts: file, chat, count }: Values<typeof PROMPT_OPTIONS> & { readonly count?: number },
  { source }: RunnerSpec,
): { prompts: number[][]; maxNewTokens: number } {
  const architecture = readArchitecture(source);
  const tokenizer = new Tokenizer(source);
  const half = architecture.contextLength >> 1;
  if (file === undefined) return { prompts: plainOpenings(architecture, count), maxNewTokens: half };
  const prompts = readPrompts(file, chat).map(({ input, place }) => {
    const tokens = tokenizer.encodeInput(input).slice(-half);
    if (tokens.length === 0) throw invalid(`${place}: the prompt is empty`);
    return tokens;
  });
  return { prompts, maxNewTokens: half };
}

/** Loads the target in this process for the length of `use`. */
export async function withRunner<T>(spec: TargetSpec, use: (target: RunnerWithAddOns) => Promise<T>): Promise<T> {
  const { loadWithAddOns } = await import('../runner/add-ons.js');
  const target = await loadWithAddOns(spec, TERMINAL);
  return use(target).finally(target.runner.release);
}
