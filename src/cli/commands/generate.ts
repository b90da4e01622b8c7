import type { OutriderClient } from '../../client/client.js';
import type { Completion, Request } from '../../client/types.js';
import { privateSettings } from '../../coordinator/settings.js';
import { invalid } from '../../errors.js';
import { namesGguf } from '../../model/checkpoint/resolve.js';
import { isQuantised } from '../../model/settings.js';
import { REQUEST_OPTIONS, TREE_OPTIONS } from '../../options/generation.js';
import { inGroup } from '../../options/groups.js';
import { ACCEPT_OPTIONS, LOSSY } from '../../options/methods.js';
import { option, toggle, type Values } from '../../options/option.js';
import { API_OPTIONS, CLUSTER_CREDENTIALS, MAX_BATCH } from '../../options/service.js';
import { STACK_OPTIONS } from '../../options/stack.js';
import { defineCommand, pick } from '../command.js';
import { checkServer, type PlacedRequest, SERVER_OPTIONS, withClient, withOwnWorkers } from '../connection.js';
import { atPlace } from '../files/prompt-file.js';
import { describeChoice, describeGain, describeNoDraft, meanPassMs } from '../outcome-text.js';
import { generationOf, inputsOf, PROMPT_ARGUMENT, RUN_OPTIONS, runAll, saySpeed } from '../prompt-run.js';
import { say, TERMINAL } from '../terminal.js';

const OPTIONS = {
  ...STACK_OPTIONS,
  ...TREE_OPTIONS,
  ...ACCEPT_OPTIONS,
  ...RUN_OPTIONS,
  ...SERVER_OPTIONS,
  ...CLUSTER_CREDENTIALS,
  parseControlTokens: API_OPTIONS.parseControlTokens,
  priority: REQUEST_OPTIONS.priority,
  ...inGroup('Using a server', {
    detach: option(toggle, 'Leave each prompt with the server, and print its id for outrider collect', false),
  }),
};
type Options = Values<typeof OPTIONS>;

/** A pass that is slower than this is mostly reading weights, so smaller ones would make it much faster. */
const SLOW_PASS_MS = 40;

async function submitAll(client: OutriderClient, requests: readonly PlacedRequest[], { json }: Options): Promise<void> {
  for (const { request, place } of requests) {
    const id = await client.submit(request).catch((error) => Promise.reject(atPlace(place, error)));
    console.log(json ? JSON.stringify({ id }) : id);
  }
}

function summarise(completions: readonly Completion[], options: Options): void {
  saySpeed(completions, options);
  const accept = completions[0]?.accept;
  const relaxed = completions.reduce((sum, { stats }) => sum + (stats.relaxed ?? 0), 0);
  if (accept && !options.json) {
    const lossy = LOSSY.includes(accept) ? `, and it took ${relaxed} tokens in place of the target's own` : '';
    say(`With --accept ${accept} the seed does not fix the text${lossy}`);
  }
  if (completions.some(({ engineChanged }) => engineChanged))
    TERMINAL.warn('a text moved part way to a target on another engine, so its seed may not give it again');
  sayDrafting(completions, options);
  suggestQuantising(completions, options);
}

function sayDrafting(completions: readonly Completion[], { draft, json }: Options): void {
  const choice = describeChoice(completions);
  if (!choice || draft === 'none' || (json && draft !== 'auto')) return;
  const reason = describeNoDraft(completions);
  const why = reason ? `. Where it did not draft, ${reason}` : '';
  say(`${draft === 'auto' ? '--draft auto chose' : 'It used'} ${choice}: ${describeGain(completions)}${why}`);
}

/** Only the native engine has been measured to gain that much, and a server's precision is not this user's to choose. */
function suggestQuantising(completions: readonly Completion[], { model, precision, server, json }: Options): void {
  if (server || json || isQuantised(precision) || namesGguf(model) || !completions[0]?.engine?.startsWith('native'))
    return;
  if (meanPassMs(completions) > SLOW_PASS_MS)
    say(
      '--precision q8 would be much faster on this model, with nearly the same quality but other texts for each seed',
    );
}

/** A chat model often ends a plain prompt's text at once, or goes on with the question in place of answering it. */
async function suggestChat(
  client: OutriderClient,
  plain: readonly Completion[],
  { json, prompts }: Options,
): Promise<void> {
  const isEmpty = plain.some(({ text, finishReason }) => finishReason === 'stop' && text.trim() === '');
  const isTyped = plain.length > 0 && prompts === undefined && !json;
  if (!(isEmpty || isTyped) || !(await client.describeModel().catch(() => undefined))?.chat) return;
  const outcome = isEmpty ? 'ended the plain prompt at once' : 'continued the prompt as plain text';
  say(`This is a chat model, and it ${outcome}. Add --chat to send the prompt as a message.`);
}

export const generate = defineCommand({
  name: 'generate',
  summary: 'Generate text, on workers of its own or on a server',
  argument: PROMPT_ARGUMENT,
  examples: [
    ['Continue a text with GPT-2', 'outrider generate "Dear Ada," --max-tokens 60'],
    [
      'Ask a chat model, with a smaller one as its drafter',
      'outrider generate "Name a colour." --chat --precision q8 --model HuggingFaceTB/SmolLM2-360M-Instruct --draft HuggingFaceTB/SmolLM2-135M-Instruct',
    ],
    [
      'Extract JSON that fits a schema',
      'outrider generate "Ada is 36." --chat --json-schema person.json --model HuggingFaceTB/SmolLM2-360M-Instruct',
    ],
    [
      'Run a file of prompts on a server, four at a time',
      'outrider generate --prompts prompts.jsonl --concurrency 4 --json --server 127.0.0.1:50051',
    ],
  ],
  options: OPTIONS,
  everyday: [
    'model',
    'precision',
    'draft',
    'chat',
    'maxTokens',
    'temperature',
    'seed',
    'stop',
    'prompts',
    'json',
    'server',
  ],
  async run(options, invocation) {
    const { server, draft, treePolicy, treeSize, concurrency, priority, detach } = options;
    if (detach && !server) throw invalid('--detach needs --server');
    const shared = {
      ...generationOf(options),
      ...pick(ACCEPT_OPTIONS, options),
      ...(server && { drafter: draft }),
      ...(invocation.given('treePolicy') && { treePolicy }),
      ...(invocation.given('treeSize') && { treeSize }),
    };
    const requests = (await inputsOf(options, invocation.argument)).map(({ request, place }) => ({
      request: { ...request, ...shared, priority },
      place,
    }));
    const use = async (client: OutriderClient) => {
      if (server) await checkServer(client, options, invocation);
      if (detach) return submitAll(client, requests, options);
      const complete = (request: Request, onText: (text: string) => void) => client.generate(request, { onText });
      const completions = await runAll(requests, options, complete);
      summarise(completions, options);
      const plain = completions.filter((_, index) => requests[index]!.request.prompt !== undefined);
      await suggestChat(client, plain, options);
    };
    if (server) return withClient({ ...options, server }, use);
    const service = privateSettings({
      ...(options.shards.length > 0 && pick(CLUSTER_CREDENTIALS, options)),
      parseControlTokens: options.parseControlTokens,
      allowLossy: LOSSY.filter((name) => name === options.accept),
    });
    await withOwnWorkers(
      { ...options, service, maxBatch: Math.min(concurrency, requests.length, MAX_BATCH) },
      requests,
      use,
    );
  },
});
