import { z } from 'zod';
import type { Input } from '../client/types.js';
import { OutriderError } from '../errors.js';
import { readUserFile } from '../model/files.js';
import { option, text, toggle } from '../services/options/option.js';
import { isJsonLines, type Line, linesOf, parseLine } from './json-lines.js';

export const PROMPT_OPTIONS = {
  prompts: option(text('FILE'), 'JSON Lines with prompt, messages or turns; or plain text, a prompt a line'),
  chat: option(toggle, "Apply the model's chat template to plain prompts", false),
};

export interface FilePrompt {
  readonly input: Input;
  readonly category: string;
  /** FILE:LINE, for errors. */
  readonly place: string;
}

const RECORD = z.union([
  z.object({ prompt: z.string() }),
  z.object({ messages: z.array(z.object({ role: z.string(), content: z.string() })).min(1) }),
  z.object({ turns: z.array(z.string()).min(1) }).transform(({ turns }) => ({ prompt: turns[0]! })),
]);

/** With `chat`, plain text becomes a user's turn. */
export function asInput(input: Input, chat: boolean): Input {
  return chat && input.prompt ? { messages: [{ role: 'user', content: input.prompt }] } : input;
}

function parseRecord(line: Line): Omit<FilePrompt, 'place'> {
  const [value, { place }] = [parseLine(line), line];
  const { data } = RECORD.safeParse(value);
  if (!data) {
    const forms = '"prompt" (text), "messages" (each a role and text content) or "turns" (a list of text)';
    throw new OutriderError('INVALID_ARGUMENT', `${place}: a line needs ${forms}`);
  }
  return { input: data, category: typeof value?.category === 'string' ? value.category : 'all' };
}

/** JSON Lines if the name or the first line says so, otherwise a prompt a line. Blank lines are skipped. */
export function readPrompts(file: string, chat: boolean): FilePrompt[] {
  const lines = linesOf(file, readUserFile(file));
  if (!lines[0]) throw new OutriderError('INVALID_ARGUMENT', `${file} holds no prompts`);
  const hasRecords = isJsonLines(file, lines[0], ['prompt', 'messages', 'turns']);
  return lines.map(({ line, place }) => {
    const { input, category } = hasRecords
      ? parseRecord({ line, place })
      : { input: { prompt: line }, category: 'all' };
    return { input: asInput(input, chat), category, place };
  });
}

/** Says in an error which prompt it is about. */
export function atPlace(place: string, error: unknown): unknown {
  return place && error instanceof OutriderError ? new OutriderError(error.code, `${place}: ${error.message}`) : error;
}
