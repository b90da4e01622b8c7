import path from 'node:path';
import type { EdgeClient } from '../../client/edge/edge-client.js';
import type { EdgeChunk, EdgeCompletion, EdgeRequest } from '../../client/edge/types.js';
import { invalid } from '../../errors.js';
import { EDGE_OPTIONS, LINK_TIMEOUT } from '../../options/edge.js';
import { REQUEST_OPTIONS, TREE_OPTIONS } from '../../options/generation.js';
import { inGroup } from '../../options/groups.js';
import { EXACT_ONLY_OPTIONS } from '../../options/methods.js';
import { only, option, text, type Values, whole } from '../../options/option.js';
import { STACK_OPTIONS } from '../../options/stack.js';
import { SimulatedLink } from '../../services/link/simulated-link.js';
import { deviceOf, pinTo } from '../../services/process/affinity.js';
import { defineCommand, pick } from '../command.js';
import { clientOptionsOf, SERVER_OPTIONS } from '../connection.js';
import { describeChoice } from '../outcome-text.js';
import { generationOf, inputsOf, PROMPT_ARGUMENT, RUN_OPTIONS, runAll, saySpeed } from '../prompt-run.js';
import { preview, say, TERMINAL } from '../terminal.js';

const OPTIONS = {
  ...SERVER_OPTIONS,
  ...inGroup('Model', {
    model: option(text('MODEL'), "Refuse to run unless this is the server's model"),
  }),
  ...inGroup('Drafting', {
    draft: option(
      text('DRAFTER'),
      "The drafter to run here: one that the server offers, such as ngram, eagle, eagle+reader, moa or self, or a model or a .js module of your own. auto takes the model's small sibling if it has one, and otherwise the server's best other than self",
      'auto',
    ),
  }),
  ...only(STACK_OPTIONS, 'engine', 'draftPrecision', 'draftThreads', 'draftDevice', 'corpus', 'cacheDir'),
  ...EXACT_ONLY_OPTIONS,
  ...TREE_OPTIONS,
  ...RUN_OPTIONS,
  ...EDGE_OPTIONS,
  ...inGroup('Edge clients', {
    linkTimeout: LINK_TIMEOUT,
    resumeTimeout: option({ ...whole(0, 1e6), placeholder: 'SECONDS' }, 'How long to wait for the link to return', 30),
    network: option(
      text('PROFILE'),
      'Simulate a link: 4g, 5g, or settings such as 4g,outage=2+5 or rate=1,delay=300,jitter=50,loss=1,seed=7',
    ),
  }),
  priority: REQUEST_OPTIONS.priority,
};
type Options = Values<typeof OPTIONS>;

/** Standard output cannot be taken back, so text that may yet be corrected is only previewed until it is final. */
async function complete(
  client: EdgeClient,
  request: EdgeRequest,
  onText: (text: string) => void,
): Promise<EdgeCompletion> {
  const provisional = request.unverified === 'correct' && !request.privateSuffix;
  let unprinted = '';
  const onChunk = ({ text, verified, withdrawn, outcome }: EdgeChunk) => {
    if (withdrawn)
      say(`The ${withdrawn.tokens} unverified tokens are withdrawn, and the server writes from before them`);
    unprinted = (withdrawn ? '' : unprinted) + text;
    if (!verified && provisional && !outcome) return preview(text);
    onText(unprinted);
    unprinted = '';
  };
  const onLink = (up: boolean) => TERMINAL.warn(up ? 'the link is back' : 'the link is down');
  return client.generate(request, { onChunk, onLink });
}

function summarise(completions: readonly EdgeCompletion[], options: Options, link: SimulatedLink | undefined): void {
  saySpeed(completions, options);
  const stretches = completions.flatMap(({ unverified }) => unverified);
  const unverified = stretches.reduce((sum, { start, end }) => sum + end - start, 0);
  const where =
    completions.length === 1 ? ` (${stretches.map(({ start, end }) => `${start + 1} to ${end}`).join(', ')})` : '';
  if (unverified > 0) say(`${unverified} tokens are the drafter's own, and unverified${where}`);
  else if (stretches.length > 0) say('The drafter ended the text, and that is unverified');
  if (options.json) return;
  const sum = (direction: 'up' | 'down') => completions.reduce((all, { bytes }) => all + bytes[direction], 0);
  const framed = link ? `; ${link.bytes.up} and ${link.bytes.down} with their framing` : '';
  const choice = describeChoice(completions);
  if (choice && !options.privateSuffix) say(`It used ${choice}`);
  say(`${sum('up')} bytes went up and ${sum('down')} came down${framed}`);
}

export const edge = defineCommand({
  name: 'edge',
  title: 'outrider edge',
  summary: 'Generate text by drafting here, and having a server verify',
  argument: PROMPT_ARGUMENT,
  examples: [
    ['Draft on this machine, and have a server verify', 'outrider edge "Dear Ada," --server 127.0.0.1:50051'],
    [
      'Try it over a simulated mobile link that drops for a while',
      'outrider edge "Dear Ada," --server 127.0.0.1:50051 --network 4g,outage=2+5',
    ],
  ],
  options: OPTIONS,
  everyday: [
    'server',
    'apiKey',
    'tls',
    'draft',
    'chat',
    'maxTokens',
    'temperature',
    'seed',
    'offline',
    'network',
    'json',
  ],
  async run(options, { argument, onCommandLine }) {
    const { server, network, model, priority } = options;
    if (!server) throw invalid('edge needs --server HOST:PORT');
    const link = network === undefined ? undefined : new SimulatedLink(network);
    const shared = {
      ...generationOf(options),
      ...pick(TREE_OPTIONS, options),
      ...pick(EDGE_OPTIONS, options),
      priority,
    };
    const requests = (await inputsOf(options, argument)).map(({ request, place }) => ({
      request: { ...request, ...shared },
      place,
    }));
    pinTo(deviceOf(options.draftDevice));
    const { EdgeClient } = await import('../../client/edge/edge-client.js');
    const client = await EdgeClient.connect(server.split(','), {
      ...options,
      ...clientOptionsOf(options),
      link,
      reporter: TERMINAL,
      linkTimeoutMs: options.linkTimeout,
      resumeMs: 1000 * options.resumeTimeout,
    });
    try {
      if (model && onCommandLine('model') && path.resolve(model) !== path.resolve(client.model))
        throw invalid(`the server's model is ${client.model}, not ${model}`);
      const fieldsOf = ({ unverified, bytes }: EdgeCompletion) => ({ unverified, bytes });
      const completions = await runAll(
        requests,
        options,
        (request, onText) => complete(client, request, onText),
        fieldsOf,
      );
      summarise(completions, options, link);
    } finally {
      await client.close();
      link?.close();
    }
  },
});
