import path from 'node:path';
import { text as readAll } from 'node:stream/consumers';
import type { OutriderClient } from '../client/client.js';
import type { Completion, Input } from '../client/types.js';
import { privateSettings } from '../coordinator/settings.js';
import { invalid } from '../errors.js';
import { Bell } from '../services/async.js';
import { GENERATION_OPTIONS, REQUEST_OPTIONS, TREE_OPTIONS } from '../services/options/generation.js';
import { flagOf, option, toggle, type Values, whole } from '../services/options/option.js';
import { MAX_BATCH, ROLE_OPTIONS } from '../services/options/service.js';
import { STACK_OPTIONS } from '../services/options/stack.js';
import { defineCommand, type Invocation, pick } from './command.js';
import { type PlacedRequest, SERVER_OPTIONS, withClient, withOwnWorkers } from './connection.js';
import { describeChoice, toJson, tokensPerSecond } from './outcome-text.js';
import { asInput, atPlace, PROMPT_OPTIONS, readPrompts } from './prompt-file.js';
import { say } from './terminal.js';

const { clusterSecret, clusterCert, clusterKey, clusterCa } = ROLE_OPTIONS;
const SHARD_CREDENTIALS = { clusterSecret, clusterCert, clusterKey, clusterCa };

const OPTIONS = {
  ...STACK_OPTIONS,
  ...TREE_OPTIONS,
  ...GENERATION_OPTIONS,
  ...PROMPT_OPTIONS,
  concurrency: option(whole(1, 1024), 'How many prompts run at once', 1),
  ...SERVER_OPTIONS,
  ...SHARD_CREDENTIALS,
  priority: REQUEST_OPTIONS.priority,
  detach: option(toggle, 'Leave each prompt with the server, and print its id for collect', false),
  json: option(toggle, 'Print one line of JSON for each prompt, in input order', false),
};
type Options = Values<typeof OPTIONS>;

/** The options that only a server's operator can set. */
const LOCAL_ONLY = [
  'corpus',
  'draftPrecision',
  'threads',
  'draftThreads',
  'cacheDir',
  'draftStreams',
  'mirrorFrom',
  'kappa',
  'exitLayer',
  'exitAdapter',
  'buckets',
  'draftBuckets',
  'tensorParallel',
  'shards',
  'draftTensorParallel',
];
/** And those for which it has always taken these values, which change nothing. */
const TOLERATED = { schedule: ['auto', 'serial'], device: ['cpu'], draftDevice: ['cpu'] };

async function inputsOf(
  { prompts, chat }: Options,
  argument: string | undefined,
): Promise<{ input: Input; place: string }[]> {
  if (prompts !== undefined) {
    if (argument !== undefined) throw invalid('give a prompt or --prompts, not both');
    return readPrompts(prompts, chat);
  }
  if (argument === undefined && process.stdin.isTTY) throw invalid('give a prompt, or --prompts FILE');
  const prompt = argument ?? (await readAll(process.stdin)).replace(/\r?\n$/, '');
  if (prompt === '') throw invalid('the prompt is empty');
  return [{ input: asInput({ prompt }, chat), place: '' }];
}

/** Prints results in input order, up to the first prompt that fails. */
async function runAll(
  client: OutriderClient,
  requests: readonly PlacedRequest[],
  options: Options,
): Promise<Completion[]> {
  const streaming = !options.json && (options.concurrency === 1 || requests.length === 1);
  const ended = new Bell();
  let running = 0;
  const printed: Completion[] = [];
  let printing = Promise.resolve();
  const failures: unknown[] = [];
  for (const { request, place } of requests) {
    await ended.until(() => running < options.concurrency);
    if (streaming) await printing;
    if (failures.length > 0) break;
    running++;
    const result = client
      .generate(request, { onText: (text) => streaming && process.stdout.write(text) })
      .catch((error) => void failures.push(atPlace(place, error)))
      .finally(() => {
        running--;
        ended.ring();
      });
    printing = printing.then(async () => {
      const completion = await result;
      // Line n of the output must stay the answer to prompt n.
      if (!completion || requests[printed.length]?.request !== request) return;
      printed.push(completion);
      console.log(options.json ? toJson(completion, options.logprobs !== undefined) : streaming ? '' : completion.text);
    });
  }
  await printing;
  if (failures.length > 0) throw failures[0];
  return printed;
}

async function submitAll(client: OutriderClient, requests: readonly PlacedRequest[], { json }: Options): Promise<void> {
  for (const { request, place } of requests) {
    const id = await client.submit(request).catch((error) => Promise.reject(atPlace(place, error)));
    console.log(json ? JSON.stringify({ id }) : id);
  }
}

function summarise(completions: readonly Completion[], options: Options): void {
  const [only] = completions;
  if (completions.length === 1 && only && !options.json) {
    const speed = only.stats.decodeMs > 0 ? ` at ${tokensPerSecond(only).toFixed(1)} a second` : '';
    say(`${only.tokens.length} tokens${speed}, seed ${only.seed}, finish reason ${only.finishReason}`);
  }
  if (options.draft === 'auto') say(`--draft auto chose ${describeChoice(completions)}`);
  else if (options.draft !== 'none' && !options.json) say(`Drafted by ${describeChoice(completions)}`);
}

/** A server's model is not ours to choose, so a flag that disagrees with it is refused, not ignored. */
async function checkServer(client: OutriderClient, options: Options, { onCommandLine }: Invocation): Promise<void> {
  const unusual = Object.entries(TOLERATED).filter(
    ([name, values]) => !values.includes(options[name as keyof typeof TOLERATED]),
  );
  const local = [...LOCAL_ONLY, ...unusual.map(([name]) => name)].find(onCommandLine);
  if (local) throw invalid(`${flagOf(local)} is the server's to set, and cannot be used with --server`);
  const served = await client.describeModel();
  for (const name of ['model', 'precision'] as const) {
    if (onCommandLine(name) && path.resolve(options[name]) !== path.resolve(served[name]))
      throw invalid(`the server's ${name} is ${served[name]}, not ${options[name]}`);
  }
}

export const generate = defineCommand({
  name: 'generate',
  summary: 'Generate text, on workers of its own or on a server',
  argument: ['prompt', 'The text to continue; standard input if not given. Put -- before one that starts with a dash'],
  options: OPTIONS,
  async run(options, invocation) {
    const { server, draft, treePolicy, treeSize, concurrency, priority, detach } = options;
    if (detach && !server) throw invalid('--detach needs --server');
    if (options.logprobs !== undefined && !options.json) throw invalid('--logprobs needs --json');
    if (options.minTokens > options.maxTokens)
      throw invalid(`--min-tokens must be at most --max-tokens, ${options.maxTokens}`);
    const speculation = {
      ...(server && { drafter: draft }),
      ...(invocation.given('treePolicy') && { treePolicy }),
      ...(invocation.given('treeSize') && { treeSize }),
    };
    const requests = (await inputsOf(options, invocation.argument)).map(({ input, place }) => ({
      request: { ...input, ...pick(GENERATION_OPTIONS, options), ...speculation, priority },
      place,
    }));
    const use = async (client: OutriderClient) => {
      if (server) await checkServer(client, options, invocation);
      if (detach) await submitAll(client, requests, options);
      else summarise(await runAll(client, requests, options), options);
    };
    if (server) return withClient({ ...options, server }, use);
    const service = privateSettings(options.shards.length > 0 ? pick(SHARD_CREDENTIALS, options) : {});
    await withOwnWorkers(
      { ...options, service, maxBatch: Math.min(concurrency, requests.length, MAX_BATCH) },
      requests,
      use,
    );
  },
});
