import path from 'node:path';
import type { EdgeClient } from '../../client/edge/edge-client.js';
import type { EdgeChunk, EdgeCompletion, EdgeRequest } from '../../client/edge/types.js';
import { invalid } from '../../errors.js';
import { EDGE_OPTIONS, LINK_TIMEOUT } from '../../options/edge.js';
import { REQUEST_OPTIONS, TREE_OPTIONS } from '../../options/generation.js';
import { EXACT_ONLY } from '../../options/methods.js';
import { option, text, type Values, whole } from '../../options/option.js';
import { STACK_OPTIONS } from '../../options/stack.js';
import { SimulatedLink } from '../../services/link/simulated-link.js';
import { deviceOf, pinTo } from '../../services/process/affinity.js';
import { defineCommand, pick } from '../command.js';
import { clientOptionsOf, SERVER_OPTIONS } from '../connection.js';
import { describeChoice } from '../outcome-text.js';
import { generationOf, inputsOf, JSON_OPTION, PROMPT_ARGUMENT, RUN_OPTIONS, runAll, saySpeed } from '../prompt-run.js';
import { say, sketch, TERMINAL } from '../terminal.js';

const { engine, draftPrecision, draftThreads, draftDevice, corpus, cacheDir } = STACK_OPTIONS;

const OPTIONS = {
  ...SERVER_OPTIONS,
  model: option(text('MODEL'), "Refuse unless this is the server's model"),
  draft: option(
    text('DRAFTER'),
    "One of the server's offers, such as ngram, eagle, eagle+reader, moa or self; auto for its best but self; or a model or a .js module of your own",
    'auto',
  ),
  ...{ engine, draftPrecision, draftThreads, draftDevice, corpus, cacheDir, accept: EXACT_ONLY },
  ...TREE_OPTIONS,
  ...RUN_OPTIONS,
  ...EDGE_OPTIONS,
  linkTimeout: LINK_TIMEOUT,
  resumeTimeout: option({ ...whole(0, 1e6), placeholder: 'SECONDS' }, 'How long to wait for the link to return', 30),
  network: option(
    text('PROFILE'),
    'Simulate a link: 4g, 5g, or settings such as 4g,outage=2+5 or rate=1,delay=300,jitter=50,loss=1,seed=7',
  ),
  priority: REQUEST_OPTIONS.priority,
  json: JSON_OPTION,
};
type Options = Values<typeof OPTIONS>;

/** Standard output cannot be taken back, so text that may yet be corrected is only sketched until it is final. */
async function complete(
  client: EdgeClient,
  request: EdgeRequest,
  onText: (text: string) => void,
): Promise<EdgeCompletion> {
  const provisional = request.unverified === 'correct' && !request.privateSuffix;
  let held = '';
  const onChunk = ({ text, verified, withdrawn, outcome }: EdgeChunk) => {
    if (withdrawn)
      say(`The ${withdrawn.tokens} unverified tokens are withdrawn, and the server writes from before them`);
    held = (withdrawn ? '' : held) + text;
    if (!verified && provisional && !outcome) return sketch(text);
    onText(held);
    held = '';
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
  if (!options.privateSuffix) say(`It used ${describeChoice(completions)}`);
  say(`${sum('up')} bytes went up and ${sum('down')} came down${framed}`);
}

export const edge = defineCommand({
  name: 'edge',
  title: 'outrider edge',
  summary: 'Generate text by drafting here, and having a server verify',
  argument: PROMPT_ARGUMENT,
  options: OPTIONS,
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
    const requests = (await inputsOf(options, argument)).map(({ input, place }) => ({
      request: { ...input, ...shared },
      place,
    }));
    pinTo(deviceOf(options.draftDevice));
    const { EdgeClient } = await import('../../client/edge/edge-client.js');
    const client = await EdgeClient.connect(server.split(','), {
      ...{ ...options, ...clientOptionsOf(options), link, reporter: TERMINAL },
      ...{ linkTimeoutMs: options.linkTimeout, resumeMs: 1000 * options.resumeTimeout },
    });
    try {
      if (model && onCommandLine('model') && path.resolve(model) !== path.resolve(client.model))
        throw invalid(`the server's model is ${client.model}, not ${model}`);
      const fieldsOf = ({ unverified, bytes }: EdgeCompletion) => ({ unverified, bytes });
      summarise(await runAll(requests, options, (...both) => complete(client, ...both), fieldsOf), options, link);
    } finally {
      await client.close();
      link?.close();
    }
  },
});
