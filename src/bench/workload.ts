import type { Input } from '../client/types.js';
import { OutriderError } from '../errors.js';
import type { Tokenizer } from '../model/text/tokenizer.js';

export interface BenchPrompt {
  readonly category: string;
  readonly tokens: readonly number[];
}

export interface PromptSelection {
  /** Empty for all. */
  readonly categories: readonly string[];
  /** Take the first of each category, and every this-many-th after it. */
  readonly every: number;
  /** If any, the prompts are joined and cut to each of these lengths, which stand in for the categories. */
  readonly lengths: readonly number[];
  /** A longer prompt keeps its end. */
  readonly maxLength: number;
}

const PROMPTS_PER_LENGTH = 5;

function ofLengths(prompts: readonly BenchPrompt[], lengths: readonly number[]): BenchPrompt[] {
  const text = prompts.flatMap(({ tokens }) => tokens);
  return Array.from({ length: PROMPTS_PER_LENGTH }, (_, index) =>
    lengths.map((length) => {
      const start = Math.floor((index * text.length) / PROMPTS_PER_LENGTH);
      return {
        category: `${length} tokens`,
        tokens: Array.from({ length }, (_, at) => text[(start + at) % text.length]!),
      };
    }),
  ).flat();
}

/** Every engine is given the same token ids, so tokenizers play no part in a comparison. */
export function selectPrompts(
  all: readonly { input: Input; category: string }[],
  tokenizer: Tokenizer,
  { categories, every, lengths, maxLength }: PromptSelection,
): BenchPrompt[] {
  const unknown = categories.find((name) => !all.some(({ category }) => category === name));
  if (unknown !== undefined) throw new OutriderError('INVALID_ARGUMENT', `no prompt has the category ${unknown}`);
  if (Math.max(1, ...lengths) > maxLength) {
    throw new OutriderError('INVALID_ARGUMENT', `the prompts and --max-tokens do not fit the model's context together`);
  }
  const seen = new Map<string, number>();
  const prompts = all
    .filter(({ category }) => {
      const index = seen.get(category) ?? 0;
      seen.set(category, index + 1);
      return index % every === 0 && (categories.length === 0 || categories.includes(category));
    })
    .map(({ input, category }) => ({
      category,
      tokens: (input.promptTokens ?? tokenizer.encodeInput(input)).slice(-maxLength),
    }));
  if (prompts.some(({ tokens }) => tokens.length === 0))
    throw new OutriderError('INVALID_ARGUMENT', 'a prompt is empty');
  return lengths.length > 0 ? ofLengths(prompts, lengths) : prompts;
}
