// What `generate`, `edge` and `recommend` share: reading prompts, running them and printing what comes back.

import { text as readAll } from 'node:stream/consumers';
import type { Completion, GenerateOptions, Input, Request } from '../client/types.js';
import { Notifier } from '../concurrency/async.js';
import { invalid } from '../errors.js';
import { isJsonObject, readUserFile } from '../model/files.js';
import { GENERATION_OPTIONS } from '../options/generation.js';
import { inGroup } from '../options/groups.js';
import { option, text, type Values, whole } from '../options/option.js';
import { seedFields } from '../options/seed.js';
import { parseJsonField } from '../requests/bounded-json.js';
import { jsonOption, pick } from './command.js';
import { asInput, atPlace, type FilePrompt, PROMPT_OPTIONS, readPrompts } from './files/prompt-file.js';
import { toJson, tokensPerSecond } from './outcome-text.js';
import { say, stream, TERMINAL } from './terminal.js';

export const PROMPT_ARGUMENT = [
  'prompt',
  'The text to continue. Without it, standard input is read. Put -- before a prompt that starts with a dash',
] as const;

export const JSON_OPTIONS = jsonOption('Print one line of JSON for each prompt, in input order');

export const RUN_OPTIONS = {
  ...GENERATION_OPTIONS,
  ...PROMPT_OPTIONS,
  ...inGroup('Input and output', {
    system: option(text('TEXT'), 'A system message to put before each prompt. It implies --chat'),
    jsonSchema: option(text('FILE'), 'A JSON Schema that each answer must fit'),
    prediction: option(
      text('FILE'),
      'A file that most of the answer is expected to repeat. It speeds up drafting, and never changes the text',
    ),
    concurrency: option(whole(1, 1024), 'How many prompts run at once', 1),
  }),
  ...JSON_OPTIONS,
};

type Options = Values<typeof RUN_OPTIONS>;

function readSchema(file: string): object {
  const schema = parseJsonField(readUserFile(file), file);
  if (!isJsonObject(schema)) throw invalid(`${file} must hold a JSON Schema, which is a JSON object`);
  // OpenAI's tools save a schema wrapped with its name.
  return typeof schema.name === 'string' && isJsonObject(schema.schema) ? schema.schema : schema;
}

/** The options that decide a text, as the client library takes them. */
export function generationOf(options: Options): GenerateOptions {
  const { seed, ...rest } = pick(GENERATION_OPTIONS, options);
  return { ...rest, ...seedFields(seed) };
}

type GivenPrompt = Omit<FilePrompt, 'category'>;

/** A conversation that has its own system message keeps it. */
function withSystem(input: Input, system: string | undefined): Input {
  if (system === undefined || !input.messages || input.messages[0]?.role === 'system') return input;
  return { messages: [{ role: 'system', content: system }, ...input.messages] };
}

/**
 * Reads the prompts as `promptsOf` does, after it has refused sampling flags that do not go together. `--prediction`
 * and `--json-schema` go to each prompt that has none of its own.
 */
export async function inputsOf(
  options: Options,
  argument: string | undefined,
): Promise<{ request: Request; place: string }[]> {
  const { logprobs, json, minTokens, maxTokens, system, jsonSchema } = options;
  if (logprobs !== undefined && !json) throw invalid('--logprobs needs --json');
  if (minTokens > maxTokens) throw invalid(`--min-tokens must be at most --max-tokens, ${maxTokens}`);
  const shared = options.prediction === undefined ? undefined : readUserFile(options.prediction);
  const prompts = await promptsOf({ ...options, chat: options.chat || system !== undefined }, argument);
  const output = jsonSchema === undefined ? undefined : { jsonSchema: readSchema(jsonSchema) };
  return prompts.map(({ input, prediction = shared, structuredOutput = output, place }) => ({
    request: { ...withSystem(input, system), prediction, structuredOutput },
    place,
  }));
}

/** Reads the prompts from `--prompts`, or else the one in the argument, or else the one on standard input. */
export async function promptsOf(
  { prompts, chat }: Values<typeof PROMPT_OPTIONS>,
  argument: string | undefined,
): Promise<GivenPrompt[]> {
  if (prompts !== undefined) {
    if (argument !== undefined) throw invalid('give a prompt or --prompts, not both');
    return readPrompts(prompts, chat);
  }
  if (argument === undefined && process.stdin.isTTY) throw invalid('give a prompt, or --prompts FILE');
  const prompt = argument ?? (await readAll(process.stdin)).replace(/\r?\n$/, '');
  if (prompt === '') throw invalid('the prompt is empty');
  return [{ input: asInput({ prompt }, chat), place: '' }];
}

/**
 * Runs the requests, `--concurrency` at a time, and prints their results in input order, up to the first that fails.
 * `fieldsOf` gives further fields for a line of JSON.
 */
export async function runAll<In extends Pick<Request, 'structuredOutput'>, Out extends Completion>(
  requests: readonly { request: In; place: string }[],
  options: Options,
  complete: (request: In, onText: (text: string) => void) => Promise<Out>,
  fieldsOf: (completion: Out) => object = () => ({}),
): Promise<Out[]> {
  const streaming = !options.json && (options.concurrency === 1 || requests.length === 1);
  const ended = new Notifier();
  let running = 0;
  const printed: Out[] = [];
  let printing = Promise.resolve();
  const failures: unknown[] = [];
  for (const { request, place } of requests) {
    await ended.until(() => running < options.concurrency);
    if (streaming) await printing;
    if (failures.length > 0) break;
    running++;
    const result = complete(request, (text) => streaming && stream(text))
      .catch((error) => void failures.push(atPlace(place, error)))
      .finally(() => {
        running--;
        ended.notify();
      });
    printing = printing.then(async () => {
      const completion = await result;
      // Line n of the output must stay the answer to prompt n.
      if (!completion || requests[printed.length]?.request !== request) return;
      printed.push(completion);
      const json = options.json && toJson(completion, options.logprobs !== undefined, fieldsOf(completion));
      stream(`${json || (streaming ? '' : completion.text)}\n`);
    });
  }
  await printing;
  if (failures.length > 0) throw failures[0];
  if (printed.some(({ finishReason }, at) => finishReason === 'length' && requests[at]!.request.structuredOutput))
    TERMINAL.warn('an answer reached the limit on tokens, so its JSON is cut short; raise --max-tokens');
  return printed;
}

/** Prints the speed, the seed and the finish reason, if there was a single prompt and no `--json`. */
export function saySpeed([only, ...others]: readonly Completion[], { json }: Options): void {
  if (!only || others.length > 0 || json) return;
  const speed = only.stats.decodeMs > 0 ? ` at ${tokensPerSecond(only).toFixed(1)} a second` : '';
  say(`${only.tokens.length} tokens${speed}, seed ${only.exactSeed ?? only.seed}, finish reason ${only.finishReason}`);
}
