// What real clients send and expect. The drafter is slow and keepalives are frequent, so every stream spans several.

import { credentials } from '@grpc/grpc-js';
import { afterAll, describe, expect, it } from 'vitest';
import { loadDefinitions, v1 } from '../../../../src/services/grpc/protos.js';
import { SLOW_DRAFTER } from '../../../support/cluster.js';
import { closeEdges, edgeTo } from '../../../support/edge.js';
import { tinyModel, withChatTemplate } from '../../../support/models.js';
import { outrider } from '../../../support/processes.js';
import { runPython } from '../../../support/python.js';
import { useServer } from '../../../support/server.js';

const folder = withChatTemplate(await tinyModel('llama'), '{% for m in messages %}{{ m.content }}<|end|>{% endfor %}');
const base = { model: 'tiny', seed: 7, max_tokens: 16 };
const completion = { ...base, prompt: 'the fox' };
const chat = { ...base, messages: [{ role: 'user', content: 'the fox' }] };

const drafting = ['--draft', SLOW_DRAFTER, '--tree-size', 1, '--edge-draft', 'ngram'];
const server = useServer(['--model', folder, '--served-model-name', 'tiny', '--keepalive-seconds', 0.01, ...drafting]);
afterAll(closeEdges);

const plainly = (request) => server.grpc.generate({ maxTokens: 16, ignoreEos: true, drafter: 'none', ...request });
async function post(route, body, headers) {
  const json = typeof body === 'string' ? body : { ignore_eos: true, ...body };
  return (await server.post(route, json, { headers })).text();
}

describe('a stream with keepalives', () => {
  it("ends normally in OpenAI's Python client, with ids and without", async () => {
    const [{ text }, answer] = await Promise.all([
      plainly({ prompt: 'the fox', seed: 7 }),
      plainly({ messages: chat.messages, seed: 7 }),
    ]);
    expect(
      await runPython('test/e2e/coordinator/api/openai_client.py', ['openai==3.76.1'], [server.url, completion, chat]),
    ).toEqual({
      completion: text,
      withIds: text,
      resumed: text,
      chat: answer.text,
      logprobs: [3, 3],
      tokens: 16,
      seed: '9223372036854775807',
    });
  });

  it("ends normally in OpenAI's Node.js client, with ids and without", async () => {
    for (const headers of [{}, { accept: 'text/event-stream' }]) {
      let text = '';
      for await (const { choices } of await server.openai.completions.create(
        { ...completion, ignore_eos: true, stream: true },
        { headers },
      ))
        text += choices[0].text;
      expect(text).toBe((await plainly({ prompt: 'the fox', seed: 7 })).text);
    }
  });

  it('has data lines alone, which a load tool can cut at blank lines', async () => {
    const events = (await post('chat/completions', { ...chat, stream: true })).split('\n\n');
    expect(events.splice(-2)).toEqual(['data: [DONE]', '']);
    const chunks = events.filter((event) => event !== ':').map((event) => JSON.parse(event.replace(/^data: /, '')));
    expect(events.length - chunks.length).toBeGreaterThan(2);
    expect(chunks.at(-1)).toMatchObject({ id: expect.any(String), choices: [{ offset: 17, seed: 7 }] });
  });

  it('has ids for a client that asks for events, and then no blank line but those that end them', async () => {
    const stream = await post('completions', { ...completion, stream: true }, { accept: 'text/event-stream' });
    expect(stream).toMatch(/^((:\n)*data: .*\nid: \d+\n\n)+(:\n)*data: \[DONE\]\n\n$/);
    expect(stream.match(/^:$/gm).length).toBeGreaterThan(2);
  });
});

describe('fields that cannot change the answer', () => {
  const history = [{ role: 'assistant', content: '' }, ...chat.messages];
  const textOf = async (change) =>
    (await server.openai.chat.completions.create({ ...chat, messages: history, drafter: 'none', ...change })).choices[0]
      .message.content;

  it.each([
    {
      metadata: { a: 'b' },
      store: true,
      service_tier: 'auto',
      user: 'u',
      safety_identifier: 's',
      prompt_cache_key: 'k',
    },
    { tool_choice: 'none', tools: [{ type: 'function', function: { name: 'f' } }] },
    { tool_choice: 'auto', tools: [], parallel_tool_calls: true, response_format: { type: 'text' } },
    { prediction: { type: 'content', content: 'the' }, stop: ['', '\ud83e'], best_of: 1 },
    {
      messages: [
        { role: 'assistant', content: null, refusal: null, tool_calls: [] },
        { ...chat.messages[0], name: 'a' },
      ],
    },
    {
      messages: [
        { role: 'assistant' },
        { role: 'user', content: [{ type: 'text', text: 'the fox', cache_control: {} }] },
      ],
    },
  ])('are accepted: %j', async (change) => {
    expect(await textOf(change)).toBe(await textOf({}));
  });

  it('takes a top_p of 0 to mean the likeliest token', async () => {
    expect(await textOf({ top_p: 0 })).toBe(await textOf({ temperature: 0 }));
  });

  it('ignores an unknown field, and logs it once', async () => {
    for (const value of [1, 2]) expect(await textOf({ 'new\nfield': value })).toBe(await textOf({}));
    const lines = server.stderr.split('\n').filter((line) => line.includes('unknown field'));
    expect(lines.map((line) => JSON.parse(line).msg)).toEqual([expect.stringContaining('"new\\nfield"')]);
  });
});

describe('a 64-bit seed', () => {
  const overHttp = (seed, more = '') =>
    post('completions', `{"prompt":"the \\"seed\\": 1",${more}"seed" : ${seed},"drafter":"none","ignore_eos":true}`);
  const textIn = (json) => JSON.parse(json).choices[0].text;
  const prompt = 'the "seed": 1';

  it.each(['9223372036854775807', '-9223372036854775808', '18446744073709551615', '9007199254740993'])(
    'comes back exactly, and gives one text by every way of asking: %s',
    async (seed) => {
      const json = await overHttp(seed);
      expect(json).toContain(`"seed":${seed},"exact_seed":"${seed}"`);
      expect(await overHttp(seed, '"stream":true,')).toContain(`"seed":${seed},`);
      expect(await plainly({ prompt, exactSeed: seed })).toMatchObject({
        text: textIn(json),
        seed: Number(seed),
        exactSeed: seed,
      });
      expect(textIn(await overHttp(BigInt(seed) ^ 1n))).not.toBe(textIn(json));
    },
  );

  it("is exact in gRPC's own field, on the command line and on an edge client", async () => {
    const seed = '9223372036854775807';
    const text = textIn(await overHttp(seed));
    const { path, requestSerialize, responseDeserialize } =
      loadDefinitions(String)['outrider.v1.GenerateService'].Generate;
    const stub = new v1.GenerateService(server.address, credentials.createInsecure());
    const request = { prompt, seed, maxTokens: 16, ignoreEos: true, drafter: 'none' };
    const responses = await stub
      .makeServerStreamRequest(path, requestSerialize, responseDeserialize, request)
      .toArray();
    stub.close();
    expect([responses.map((each) => each.text).join(''), responses.at(-1).summary.seed]).toEqual([text, seed]);

    const flags = ['--server', server.address, '--seed', seed, '--max-tokens', 16, '--ignore-eos', '--json'];
    const { stdout } = await outrider(['generate', prompt, ...flags]);
    expect([JSON.parse(stdout).text, stdout]).toEqual([text, expect.stringContaining(`"seed":${seed},`)]);

    const edge = await edgeTo(server.address, { draft: 'ngram' });
    const answer = await edge.generate({ prompt, exactSeed: seed, maxTokens: 16, ignoreEos: true });
    expect(answer).toMatchObject({ text, exactSeed: seed });
    const messages = [{ role: 'user', content: 'a <|end|> b' }];
    expect((await edge.generate({ messages, maxTokens: 1 })).promptTokens).toBe(
      (await plainly({ messages })).promptTokens,
    );
  });

  it('is refused past 64 bits, with its own digits', async () => {
    expect(await overHttp('18446744073709551616')).toContain('not 18446744073709551616');
  });
});

it("keeps a control token's name as text in a message, and parses it in a raw prompt", async () => {
  const lengthOf = async (request) => (await plainly({ ...request, maxTokens: 1 })).promptTokens;
  expect(await lengthOf({ prompt: 'X<|end|>X<|end|>' })).toBe(4);
  expect(await lengthOf({ messages: [{ role: 'user', content: 'X<|end|>X' }] })).toBeGreaterThan(7);
  const own = [
    'generate',
    'X<|end|>X',
    '--chat',
    '--model',
    folder,
    '--draft',
    'none',
    '--threads',
    1,
    '--max-tokens',
    1,
    '--json',
  ];
  expect(JSON.parse((await outrider([...own, '--parse-control-tokens'])).stdout).promptTokens).toBe(4);
});

it('answers /health, as load tools expect', async () => {
  expect((await fetch(`${server.url}/health`)).status).toBe(200);
});

it('suggests --chat for a plain prompt to a chat model', async () => {
  const run = async (...flags) =>
    (await outrider(['generate', 'Why?', '--server', server.address, '--max-tokens', 2, ...flags])).stderr;
  const [plain, asChat] = await Promise.all([run(), run('--chat')]);
  expect(plain).toContain('Add --chat');
  expect(asChat).not.toContain('--chat');
});
