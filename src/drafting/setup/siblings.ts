// A sibling is a small model of the target's own line, with the same tokenizer. It is the drafter that `auto` looks for.
// A line is told by its tokenizer and not by its name, so a local folder or a fine-tune finds its sibling too.
import type { ModelSource } from '../../model/checkpoint/layout.js';
import { parametersOf } from '../../model/families/architecture.js';
import { readArchitecture } from '../../model/families/index.js';
import { ChatTemplate } from '../../model/text/chat-template.js';
import { readTokenizerFiles } from '../../model/text/tokenizer-files.js';

export interface ModelLine {
  /** Added tokens, with their ids, that set this line's tokenizer apart from those of the lines after it. */
  readonly markers: Readonly<Record<string, number>>;
  /** The hub id of its smallest base model, for a target with no chat template. */
  readonly base: string;
  /** The hub id of its smallest chat model. */
  readonly chat: string;
  /** The parameters of either. */
  readonly parameters: number;
}

export const MODEL_LINES: readonly ModelLine[] = [
  {
    markers: { '<|im_start|>': 1, '<repo_name>': 3 },
    base: 'HuggingFaceTB/SmolLM2-135M',
    chat: 'HuggingFaceTB/SmolLM2-135M-Instruct',
    parameters: 135e6,
  },
  {
    markers: { '<|begin_of_text|>': 128000, '<|eot_id|>': 128009 },
    base: 'meta-llama/Llama-3.2-1B',
    chat: 'meta-llama/Llama-3.2-1B-Instruct',
    parameters: 1.24e9,
  },
  {
    markers: { '<|im_start|>': 151644, '<think>': 151667 },
    base: 'Qwen/Qwen3-0.6B-Base',
    chat: 'Qwen/Qwen3-0.6B',
    parameters: 596e6,
  },
  {
    markers: { '<|im_start|>': 151644 },
    base: 'Qwen/Qwen2.5-0.5B',
    chat: 'Qwen/Qwen2.5-0.5B-Instruct',
    parameters: 494e6,
  },
  {
    markers: { '<|endoftext|>': 50256 },
    base: 'openai-community/gpt2',
    chat: 'openai-community/gpt2',
    parameters: 124e6,
  },
];

/** A target must have this many times its sibling's parameters. The closest pair that was measured to gain is at 2.7. */
const MIN_SIZE_RATIO = 2.5;

export interface Sibling {
  /** Its id on the hub. */
  readonly id: string;
  readonly parameters: number;
}

/** Returns the sibling that should draft for this target, if one is known. It reads only the config and the tokenizer. */
export function siblingOf(target: ModelSource, lines: readonly ModelLine[] = MODEL_LINES): Sibling | undefined {
  const mostParameters = parametersOf(readArchitecture(target), 'active') / MIN_SIZE_RATIO;
  // A small target is spared the parsing of its tokenizer.
  if (lines.every(({ parameters }) => parameters > mostParameters)) return undefined;
  const files = readTokenizerFiles(target);
  const added = files.definition.added_tokens;
  const ids = new Map(Array.isArray(added) ? added.map((token) => [token?.content, token?.id]) : []);
  const line = lines.find(({ markers }) => Object.entries(markers).every(([token, id]) => ids.get(token) === id));
  if (!line || line.parameters > mostParameters) return undefined;
  return { id: new ChatTemplate(target, files).exists ? line.chat : line.base, parameters: line.parameters };
}
