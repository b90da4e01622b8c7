import { z } from 'zod';
import type { Input, StructuredOutput } from '../../client/types.js';
import { invalid, OutriderError } from '../../errors.js';
import { isJsonObject, showValue } from '../../model/files.js';
import { inGroup } from '../../options/groups.js';
import { option, text, toggle } from '../../options/option.js';
import { parsePrediction } from '../../requests/prediction.js';
import { linesOf } from './json-lines.js';
import { type FileRecord, readRecordFile } from './record-file.js';
import { headerLineOf, isTableName } from './table-file.js';

export const PROMPT_OPTIONS = inGroup('Input and output', {
  prompts: option(
    text('FILE'),
    'A file of prompts: plain text with one on each line, JSON Lines or a JSON array with prompt, messages or turns, or CSV or TSV with a prompt column',
  ),
  chat: option(toggle, "Send each plain prompt as a user's message, through the model's chat template", false),
});

export interface FilePrompt {
  readonly input: Input;
  readonly category: string;
  /** The text that most of its answer is expected to repeat, if its record gives one. */
  readonly prediction?: string | undefined;
  /** What its answer must be, if its record has a `json_schema`. */
  readonly structuredOutput?: StructuredOutput | undefined;
  /** Where the prompt is in its file, for errors. */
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

/** A record's prediction is text, or OpenAI's object. A data set may have a field of that name for something else. */
function predictionOf({ value, place }: Omit<FileRecord, 'noun'>): string | undefined {
  const prediction = isJsonObject(value) ? value.prediction : undefined;
  if (typeof prediction === 'string') return prediction;
  try {
    return isJsonObject(prediction) && prediction.type === 'content' ? parsePrediction(prediction) : undefined;
  } catch (error) {
    throw atPlace(place, error);
  }
}

function promptOf({ value, place, noun }: FileRecord): FilePrompt {
  const { data } = RECORD.safeParse(value);
  if (!data && noun === 'a row') throw invalid(`${place}: the row's "prompt" cell is empty`);
  if (!data) {
    const forms = '"prompt" (text), "messages" (each a role and text content) or "turns" (a list of text)';
    throw invalid(`${place}: ${noun} needs ${forms}`);
  }
  const category = isJsonObject(value) && typeof value.category === 'string' ? value.category : 'all';
  const schema = isJsonObject(value) ? value.json_schema : undefined;
  const isGiven = isJsonObject(schema) || (typeof schema === 'string' && schema !== '');
  const output = isGiven && { structuredOutput: { jsonSchema: schema } };
  return { input: data, category, prediction: predictionOf({ value, place }), ...output, place };
}

function plainPrompts(file: string, content: string): FilePrompt[] {
  if (isTableName(file)) {
    const advice = 'name the column in the first row, or rename the file to .txt to read a prompt a line';
    throw invalid(`${file} has no "prompt" column: its first row is ${showValue(headerLineOf(content))}; ${advice}`);
  }
  return linesOf(file, content).map(({ line, place }) => ({ input: { prompt: line }, category: 'all', place }));
}

/** Reads a file of prompts: as records if its name or its start says so, and otherwise one prompt a line. */
export function readPrompts(file: string, chat: boolean): FilePrompt[] {
  const { content, records } = readRecordFile(file, ['prompt', 'messages', 'turns']);
  const prompts = records?.map(promptOf) ?? plainPrompts(file, content);
  if (prompts.length === 0) throw invalid(`${file} holds no prompts`);
  return prompts.map((prompt) => ({ ...prompt, input: asInput(prompt.input, chat) }));
}

/** Puts a prompt's place in its file at the start of an error's message. */
export function atPlace(place: string, error: unknown): unknown {
  return place && error instanceof OutriderError ? new OutriderError(error.code, `${place}: ${error.message}`) : error;
}
