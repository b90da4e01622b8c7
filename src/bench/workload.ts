import type { Input, StructuredOutput } from '../client/types.js';
import { invalid } from '../errors.js';
import type { Tokenizer } from '../model/text/tokenizer.js';

export interface BenchPrompt {
  readonly category: string;
  readonly tokens: readonly number[];
  /** The text that most of its answer is expected to repeat. */
  readonly prediction?: string | undefined;
  readonly structuredOutput?: StructuredOutput | undefined;
}

/** The prompts as their file has them. */
export type BenchInputs = readonly (Omit<BenchPrompt, 'tokens'> & { input: Input })[];

export interface PromptSelection {
  /** The categories to keep. An empty list keeps all. */
  readonly categories: readonly string[];
  /** With N here, every Nth prompt of each category is kept, starting with its first. */
  readonly every: number;
  /** If there are any lengths, the prompts are joined and cut to each, and the lengths stand in for the categories. */
  readonly lengths: readonly number[];
  /** The most tokens in a prompt. A longer one keeps its end. */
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

/** Selects and tokenizes the prompts. Every engine gets the same token ids, so tokenizers play no part in a comparison. */
export function selectPrompts(
  all: BenchInputs,
  tokenizer: Tokenizer,
  { categories, every, lengths, maxLength }: PromptSelection,
): BenchPrompt[] {
  const unknown = categories.find((name) => !all.some(({ category }) => category === name));
  if (unknown !== undefined) throw invalid(`no prompt has the category ${unknown}`);
  if (Math.max(1, ...lengths) > maxLength) {
    throw invalid(`the prompts and --max-tokens do not fit the model's context together`);
  }
  const seen = new Map<string, number>();
  const prompts = all
    .filter(({ category }) => {
      const index = seen.get(category) ?? 0;
      seen.set(category, index + 1);
      return index % every === 0 && (categories.length === 0 || categories.includes(category));
    })
    .map(({ input, category, prediction, structuredOutput }) => ({
      category,
      prediction,
      structuredOutput,
      tokens: (input.promptTokens ?? tokenizer.encodeInput(input)).slice(-maxLength),
    }));
  if (prompts.some(({ tokens }) => tokens.length === 0)) throw invalid('a prompt is empty');
  return lengths.length > 0 ? ofLengths(prompts, lengths) : prompts;
}
