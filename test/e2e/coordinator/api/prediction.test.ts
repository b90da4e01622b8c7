// A prediction, from each kind of client to the lookup drafter. The model is made to write only letters that never merge, so that
// its text is tokenized into the very tokens that it wrote. They are random, so lookup has nothing else to go on.
import fs from 'node:fs';
import path from 'node:path';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { Tokenizer } from '../../../../src/model/text/tokenizer.js';
import { scratch, sourceOf } from '../../../support/checkpoints.js';
import { closeEdges, edgeTo, wiretap } from '../../../support/edge.js';
import { tinyModel, withChatTemplate } from '../../../support/models.js';
import { generateJson } from '../../../support/processes.js';
import { useServer } from '../../../support/server.js';

const model = withChatTemplate(await tinyModel('llama'), '{% for m in messages %}{{ m.content }}{% endfor %}');
const tokenizer = new Tokenizer(sourceOf(model));
const drafting = ['--draft', 'ngram', '--tree-size', 8, '--draft-memory-mb', 0, '--edge-draft', 'ngram'];
const server = useServer(['--model', model, ...drafting], { backend: 'Redis' });
afterAll(closeEdges);

const TOKENS = 48;
const logitBias = Object.fromEntries([...'BGJKQUVXYZ'].map((letter) => [tokenizer.encode(letter, false)[0], 100]));
const request = { prompt: 'the fox', seed: 7, temperature: 2, maxTokens: TOKENS, logitBias };
const body = { model, seed: 7, temperature: 2, max_tokens: TOKENS, logit_bias: logitBias };
const messages = [{ role: 'user', content: 'the fox' }];
const details = (accepted, rejected) => ({
  accepted_prediction_tokens: accepted,
  rejected_prediction_tokens: rejected,
});

let unaided;
/** The answer with five tokens in its middle that the model will not write. */
let prediction;
beforeAll(async () => {
  unaided = await server.grpc.generate(request);
  expect(tokenizer.encodeLiteral(unaided.text)).toEqual(unaided.tokens);
  prediction = `${unaided.text.slice(0, 24)}#####${unaided.text.slice(24)}`;
});

it('saves most of the passes, and changes no token even if it is wrong', async () => {
  const aided = await server.grpc.generate({ ...request, prediction });
  expect(aided.tokens).toEqual(unaided.tokens);
  expect(aided.stats.rounds).toBeLessThan(unaided.stats.rounds / 2);
  const wrong = [...unaided.text].reverse().join('');
  expect((await server.grpc.generate({ ...request, prediction: wrong })).tokens).toEqual(unaided.tokens);
});

it("is taken from OpenAI's client, as text or in parts, and counted in the usage", async () => {
  const content = [prediction.slice(0, 9), prediction.slice(9)].map((text) => ({ type: 'text', text }));
  const chat = await server.openai.chat.completions.create({
    ...body,
    messages,
    prediction: { type: 'content', content },
  });
  expect(chat.choices[0].message.content).toBe(unaided.text);
  expect(chat.usage).toMatchObject({ completion_tokens: TOKENS, completion_tokens_details: details(TOKENS, 5) });

  const stream = await server.openai.completions.create({
    ...body,
    prompt: ['the fox', 'the fox'],
    prediction: { type: 'content', content: prediction },
    stream: true,
    stream_options: { include_usage: true },
  });
  let usage;
  for await (const chunk of stream) usage = chunk.usage;
  expect(usage.completion_tokens_details).toEqual(details(2 * TOKENS, 10));

  const empty = { ...body, messages, prediction: { type: 'content', content: '' } };
  expect((await server.openai.chat.completions.create(empty)).usage).not.toHaveProperty('completion_tokens_details');
});

it('is stored with a detached request, and counted whole from any offset', async () => {
  const id = await server.grpc.submit({ ...request, prediction });
  const [{ stats }] = await server.grpc.collect(id);
  expect(stats.rounds).toBeLessThan(unaided.stats.rounds / 2);
  const { usage } = await (await fetch(`${server.url}/v1/requests/${id}/result?offset=30`)).json();
  expect(usage.completion_tokens_details).toEqual(details(TOKENS, 5));
});

it.each([
  ['text', 'prediction', /must be an object/],
  [{ type: 'file', content: 'a' }, 'prediction.type', /must be "content"/],
  [{ type: 'content' }, 'prediction.content', /must be text/],
  [{ type: 'content', content: [{ type: 'image_url' }] }, 'prediction.content', /must be text/],
  [{ type: 'content', content: '#'.repeat(321) }, 'prediction', /it has 321 tokens, and .* holds 320/],
  [{ type: 'content', content: '#'.repeat(20_000) }, 'prediction', /it has 20000 characters/],
])('is refused if malformed or too long: case %#', async (prediction, param, message) => {
  await expect(server.openai.chat.completions.create({ ...body, messages, prediction })).rejects.toMatchObject({
    status: 400,
    param,
    message: expect.stringMatching(message),
  });
});

it("helps an edge client's drafter, and stays on the client", async () => {
  const tap = await wiretap(server.address);
  const client = await edgeTo(tap.address);
  const { tokens, stats } = await client.generate({ ...request, prediction, lockStep: true, treeSize: 8 });
  expect(tokens).toEqual(unaided.tokens);
  expect(stats.rounds).toBeLessThan(unaided.stats.rounds / 2);
  expect(Buffer.concat(tap.up).includes(prediction.slice(0, 12))).toBe(false);
});

it('is read by generate from a file, in any encoding', async () => {
  const file = path.join(scratch(), 'expected.txt');
  fs.writeFileSync(file, Buffer.from(`\uFEFF${'#'.repeat(150)}${'\r\n'.repeat(200)}`, 'utf16le'));
  const text = `${'#'.repeat(150)}${'\n'.repeat(200)}`;
  // The refusal shows how many tokens the server was sent.
  await expect(generateJson(['x', '--server', server.address, '--prediction', file])).rejects.toThrow(
    `it has ${tokenizer.encodeLiteral(text).length} tokens`,
  );
});
