// Mutations of good messages, for each parser of what comes over the network or out of Redis. It must take the message,
// or throw an OutriderError that does not blame the server.

import fc from 'fast-check';
import { beforeAll, expect, it } from 'vitest';
import { parseRaw, prepare } from '../../../src/coordinator/intake/prepare.js';
import { Transcript } from '../../../src/coordinator/requests/transcript.js';
import { parseRequest } from '../../../src/coordinator/state/stored-request.js';
import { OutriderError } from '../../../src/errors.js';
import { readArchitecture } from '../../../src/model/families/index.js';
import { Tokenizer } from '../../../src/model/text/tokenizer.js';
import { validateSearch } from '../../../src/requests/search/search-request.js';
import { decodeRequest } from '../../../src/services/grpc/decoding.js';
import { v1 } from '../../../src/services/grpc/protos.js';
import { TargetLoop } from '../../../src/target-worker/loop/target-loop.js';
import { editJson, FIXTURES, readJson, runnerOf, sourceOf, tiny } from '../../support/checkpoints.js';
import { decodePlainly, sequenceOf, targetOf } from '../../support/engines.js';
import { binaryMutations, jsonMutations, RUNS } from '../../support/mutations.js';

const folder = tiny('llama');
editJson(folder, 'tokenizer_config.json', {
  chat_template: '{% for m in messages %}{{ m.role + m.content }}{% endfor %}',
});
const tokenizer = new Tokenizer(sourceOf(folder));
const architecture = readArchitecture(sourceOf(folder));
const offering = { name: 'tiny', architecture, tokenizer, drafters: ['ngram'], treePolicy: 'auto', treeSize: 'auto' };

/** Some mutations must be taken and some refused, or the test would show little. */
async function fuzz(mutations, use, runs = 5 * RUNS) {
  const outcomes = new Set();
  const attempt = async (input) => {
    try {
      await use(input);
      outcomes.add('taken');
    } catch (error) {
      if (!(error instanceof OutriderError) || error.code === 'INTERNAL') throw error;
      outcomes.add('refused');
    }
  };
  await fc.assert(fc.asyncProperty(mutations, attempt), { numRuns: runs, endOnFailure: true });
  expect([...outcomes].sort()).toEqual(['refused', 'taken']);
}

async function takeIn(format, bytes) {
  const raw = { format, bytes };
  const prepared = await prepare(parseRaw(raw, 'tiny'), raw, offering);
  if (prepared.search) await validateSearch(prepared.prompts[0], prepared.search, offering, prepared.items);
  // What is taken must be fit to store, and to send to a worker.
  const stored = { version: 3, id: 'a', owner: '', createdAt: 0, keepMs: 1, trace: {}, ...prepared };
  for (const { sampling } of parseRequest(JSON.stringify(stored)).prompts)
    v1.TargetWorkerService.service.Decode.requestSerialize({ sequence: { sampling } });
}

const messages = [{ role: 'user', content: 'the fox' }];
const sampling = {
  model: 'tiny',
  seed: 2 ** 60,
  temperature: 0.5,
  n: 2,
  stop: ['x'],
  logit_bias: { 5: 1 },
  priority: 1,
};
const BODIES = {
  completion: {
    ...sampling,
    prompt: [[1, 2], [3]],
    logprobs: 2,
    stream: true,
    stream_options: { include_usage: true },
    candidates: '2x1',
  },
  chat: {
    ...sampling,
    messages: [{ role: 'assistant', content: [{ type: 'text', text: 'a' }], name: 'b', refusal: null }],
    tools: [],
    tree_size: 4,
  },
  recommendation: { prompt: 'the', items: ['a', 'b'], beams: 2, seed: 1, draft_steps: 1, drafter: 'ngram' },
};

it.each(Object.entries(BODIES))('reads or refuses the body of a %s', (format, body) => {
  const bytes = Buffer.from(JSON.stringify(body));
  return fuzz(jsonMutations(bytes), (mutated) => takeIn(format, mutated));
});

const generate = {
  chat: { messages },
  seed: '9223372036854775807',
  stop: ['x'],
  logitBias: { 5: 1 },
  temperature: 0.5,
  n: 2,
};
it.each([
  ['Generate', generate],
  ['Submit', { request: { promptTokens: { ids: [1, 2] }, exactSeed: '12', topP: 0.5, maxTokens: 4 } }],
  ['Recommend', { prompt: 'the', items: ['a', 'b'], beams: 2, seed: 5 }],
])("reads or refuses gRPC's %s", (method, request) =>
  fuzz(binaryMutations(v1.GenerateService.service[method].requestSerialize(request)), (bytes) => takeIn(method, bytes)),
);

const { keys } = readJson(FIXTURES, 'stored', 'version-1.json');
const [, logKey, ...log] = keys.find(([command]) => command === 'RPUSH');
const fields = keys.find(([, key]) => `${key}:log` === logKey);
const body = fields[fields.indexOf('body') + 1];
const mutatedText = (text) => jsonMutations(Buffer.from(text)).map(String);

it('reads or refuses a stored request', () =>
  fuzz(mutatedText(body), (mutated) => new Transcript(parseRequest(mutated), tokenizer).read(log)));

it("reads or refuses an entry of a request's log", () =>
  fuzz(mutatedText(log[0]), (entry) => new Transcript(parseRequest(body), tokenizer).read([entry, ...log.slice(1)])));

const sequence = sequenceOf([5, 6, 7], 8);
let runner;
let answer;
beforeAll(async () => {
  runner = await runnerOf(folder);
  answer = await decodePlainly(runner.model, sequence);
});

const nodes = (...pairs) => Buffer.from(pairs.flatMap(([token, back]) => [token & 255, token >> 8, 0, back]));
const UPWARD = {
  attach: () => ({
    attach: { sequence: 'a', attempt: 1, known: 4, features: 'FEATURE_KIND_PROMPT_CACHE', entropy: true },
  }),
  proposal: () => ({
    proposal: {
      ...{ base: 3, assumed: [answer[0]], tokens: [answer[1], answer[2], 9], parents: [-1, 0, 0], drafter: 'x' },
      ...{ rest: 2, cue: 1, passMs: 1, kappa: 2, probes: [{ ids: [1, 2] }], notes: new Array(4).fill({ score: 0.5 }) },
    },
  }),
  'packed tree': () => ({
    tree: {
      base: 4,
      nodes: nodes([answer[1], 0], [answer[2], 1], [9, 2]),
      chances: Buffer.of(250, 200, 9),
      stride: 1,
      patienceMs: 0,
    },
  }),
  beams: () => ({ beams: { depth: 0, drafter: 'x', steps: [{ chosen: 1, beams: [{ tokens: [3], score: -1 }] }] } }),
};

it.each(Object.keys(UPWARD))("takes or refuses the token channel's %s, and the text stays the same", (kind) => {
  const { Exchange } = v1.TokenChannelService.service;
  const exchange = async (bytes) => {
    const outputs = [];
    const engine = new TargetLoop(targetOf(runner), (output) => outputs.push(output));
    const message = decodeRequest(Exchange, bytes);
    engine.receive({ type: 'decode', call: 0, request: { sequence, wait: 'WAIT_NEVER' } });
    engine.receive({
      type: 'exchange',
      stream: 1,
      message: { handle: 4, attach: { sequence: 'a', attempt: 1, known: 3 } },
    });
    await engine.step();
    engine.receive({ type: 'exchange', stream: 1, message });
    // A packed tree may ask the target to wait for the next one.
    for (let wait = 0; wait < Infinity; wait = await engine.step())
      if (wait > 0) engine.receive({ type: 'hang-up', stream: 1 });
    expect(outputs.flatMap(({ response }) => response?.steps ?? []).flatMap(({ tokens }) => tokens)).toEqual(answer);
    const { failure } = outputs.find((output) => output.failure) ?? {};
    if (failure) throw new OutriderError(failure.code, failure.message);
  };
  return fuzz(binaryMutations(Exchange.requestSerialize({ handle: 4, ...UPWARD[kind]() })), exchange, 3 * RUNS);
});
