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

/** For a command that runs the target in its own process. */
export const RUNNER_OPTIONS = only(STACK_OPTIONS, 'model', 'precision', 'engine', 'threads', 'device', 'cacheDir');

export async function planRunner(options: Values<typeof RUNNER_OPTIONS>): Promise<RunnerSpec> {
  return (await planStack({ ...pick(RUNNER_OPTIONS, options), draft: 'none' }, 1, TERMINAL)).target;
}

/** What a command's own texts start from, and the tokens that the context has room for after any of them. */
export function openingsFrom(
  { prompts: file, chat, count }: Values<typeof PROMPT_OPTIONS> & { readonly count?: number },
  { source }: RunnerSpec,
): { prompts: number[][]; room: number } {
  const [architecture, tokenizer] = [readArchitecture(source), new Tokenizer(source)];
  const room = architecture.contextLength >> 1;
  if (file === undefined) return { prompts: plainOpenings(architecture, count), room };
  const prompts = readPrompts(file, chat).map(({ input, place }) => {
    const tokens = tokenizer.encodeInput(input).slice(-room);
    if (tokens.length === 0) throw invalid(`${place}: the prompt is empty`);
    return tokens;
  });
  return { prompts, room };
}

/** Loads the target in this process for the length of `use`. */
export async function withRunner<T>(spec: TargetSpec, use: (target: RunnerWithAddOns) => Promise<T>): Promise<T> {
  const { loadWithAddOns } = await import('../runner/add-ons.js');
  const target = await loadWithAddOns(spec, TERMINAL);
  return use(target).finally(target.runner.release);
}
