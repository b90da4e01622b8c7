// What clients of vLLM and browser apps expect beside completions: the tokenizer's routes, stop tokens and CORS.
import { once } from 'node:events';
import http from 'node:http';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { Tokenizer } from '../../../../src/model/text/tokenizer.js';
import { sourceOf } from '../../../support/checkpoints.js';
import { closeEdges, edgeTo } from '../../../support/edge.js';
import { tinyModel, withChatTemplate } from '../../../support/models.js';
import { generateJson } from '../../../support/processes.js';
import { useServer } from '../../../support/server.js';
import { CHAT_TEMPLATE, CHROMIUM, launchBrowser } from '../../page/driver.js';

const model = withChatTemplate(await tinyModel('llama'), CHAT_TEMPLATE);
const tokenizer = new Tokenizer(sourceOf(model));
const apiKey = 'key-one';

/** An empty web site, which has two origins. The server allows only the first. */
const site = http.createServer((_, response) => response.end()).listen(0, '127.0.0.1');
await once(site, 'listening');
const [allowed, other] = ['127.0.0.1', 'localhost'].map((host) => `http://${host}:${site.address().port}`);

const origins = [`${allowed}/`, 'HTTPS://App.Example.com:443', 'tauri://localhost'].flatMap((each) => [
  '--cors-origin',
  each,
]);
const server = useServer(['--model', model, '--draft', 'ngram', '--tree-size', 4, '--api-key', apiKey, ...origins], {
  apiKey,
});
afterAll(closeEdges);
afterAll(() => site.close());

const post = (route, body, more) => server.post(`../${route}`, body, more);
const call = async (route, body) => (await post(route, body)).json();

describe('the tokenizer', () => {
  const messages = [{ role: 'user', content: 'the fox' }];

  it('gives the ids that a completion reads', async () => {
    const settings = { model, seed: 3, max_tokens: 6, ignore_eos: true };
    const chat = await server.openai.chat.completions.create({ ...settings, messages });
    const { tokens, count, max_model_len: context } = await call('tokenize', { model, messages });
    const byIds = await server.openai.completions.create({ ...settings, prompt: tokens });
    expect(byIds.choices[0].text).toBe(chat.choices[0].message.content);
    expect(count).toBe(chat.usage.prompt_tokens);
    expect(context).toBe((await server.openai.models.retrieve(model)).max_model_len);
  });

  it.each([
    ['an empty text', ''],
    ['special tokens and emoji', `the fox${tokenizer.entryOf(tokenizer.endTokens[0])} 🦊\r\n`],
    ['a text that is longer than the context, on a thread', 'the quick fox. '.repeat(4000)],
  ])('turns %s into ids and back', async (_, prompt) => {
    const { tokens, token_strs: spelled } = await call('tokenize', { prompt, add_special_tokens: false });
    expect(tokens).toEqual(tokenizer.encode(prompt, false));
    expect(spelled).toBeNull();
    expect(await call('detokenize', { tokens })).toEqual({ prompt });
  });

  it('spells the tokens as the vocabulary does, if asked', async () => {
    const { token_strs: spelled } = await call('tokenize', { prompt: 'the fox', return_token_strs: true });
    expect(spelled.join('')).toMatch(/theĠfox$/);
  });

  it.each([
    ['tokenize', {}, 400, 'prompt'],
    ['tokenize', { prompt: 'a', messages }, 400, 'prompt'],
    ['tokenize', { prompt: ['a'] }, 400, 'prompt'],
    ['tokenize', { prompt: 'a', add_special_tokens: 'no' }, 400, 'add_special_tokens'],
    ['tokenize', { messages, add_special_tokens: true }, 400, 'add_special_tokens'],
    ['tokenize', { messages, add_generation_prompt: false }, 400, 'add_generation_prompt'],
    ['tokenize', { prompt: 'a', model: 'another' }, 404, 'model'],
    ['detokenize', { tokens: [1.5] }, 400, 'tokens'],
    ['detokenize', { tokens: [2 ** 30] }, 400, 'tokens'],
  ])('refuses /%s of %j', async (route, body, status, param) => {
    const response = await post(route, body);
    expect([response.status, (await response.json()).error.param]).toEqual([status, param]);
  });

  it('refuses too many tokens, and a wrong key', async () => {
    const { error } = await call('detokenize', { tokens: Array(262_145).fill(5) });
    expect(error.message).toBe('tokens has 262145 tokens, and the limit is 262144');
    expect((await post('tokenize', { prompt: 'a' }, { headers: { authorization: 'Bearer no' } })).status).toBe(401);
  });
});

describe('stop tokens', () => {
  const request = { prompt: 'the fox', seed: 7, maxTokens: 24, ignoreEos: true };

  it('end the text before the first of them, from every kind of client', async () => {
    const { tokens: all } = await server.grpc.generate(request);
    const end = all.findIndex((token, at) => at >= 8 && all.indexOf(token) === at);
    const stopping = { ...request, stopTokenIds: [all[end]] };
    const stopped = await server.grpc.generate(stopping);
    expect(stopped).toMatchObject({ tokens: all.slice(0, end), finishReason: 'stop' });

    const body = { model, prompt: 'the fox', seed: 7, max_tokens: 24, ignore_eos: true, stop_token_ids: [all[end]] };
    const { choices } = await server.openai.completions.create(body);
    expect(choices[0]).toMatchObject({ text: stopped.text, finish_reason: 'stop' });
    const edge = await edgeTo(server.address, { draft: 'ngram', apiKey });
    expect((await edge.generate(stopping)).tokens).toEqual(stopped.tokens);
    const flags = ['--server', server.address, '--api-key', apiKey, '--seed', 7, '--ignore-eos'];
    const [line] = await generateJson(['the fox', ...flags, '--stop-token-ids', all[end]]);
    expect(line.text).toBe(stopped.text);

    const longer = await server.grpc.generate({ ...stopping, minTokens: end + 2 });
    expect(longer.tokens.length).toBeGreaterThanOrEqual(end + 2);
  });

  it('are refused in a beam search, unless there are none', async () => {
    const statusWith = async (ids) =>
      (await server.post('recommendations', { prompt: 'a', max_tokens: 1, stop_token_ids: ids })).status;
    expect([await statusWith([]), await statusWith([3])]).toEqual([200, 400]);
  });
});

describe('pages from other origins', () => {
  it.each([
    ['https://app.example.com', true],
    ['tauri://localhost', true],
    ['http://app.example.com', false],
    ['https://app.example.com.test', false],
    ['null', false],
  ])('answers a preflight from %s with leave: %s', async (origin, isAllowed) => {
    const headers = { origin, 'access-control-request-method': 'POST' };
    const response = await fetch(`${server.url}/v1/completions`, { method: 'OPTIONS', headers });
    expect(response.headers.get('access-control-allow-origin')).toBe(isAllowed ? origin : null);
  });

  it.runIf(CHROMIUM)('can read answers, streams and errors in a browser only if their origin is named', async () => {
    const browser = await launchBrowser();
    onTestFinished(() => browser.close());
    const page = await browser.newPage();
    const ask = (key, stream) =>
      page.evaluate(
        async ([url, key, stream]) => {
          const headers = { 'content-type': 'application/json', authorization: `Bearer ${key}` };
          const body = JSON.stringify({ prompt: 'the fox', max_tokens: 3, stream });
          const response = await fetch(`${url}/v1/completions`, { method: 'POST', headers, body });
          return [response.status, response.headers.get('x-request-id'), await response.text()];
        },
        [server.url, key, stream],
      );
    const id = expect.stringMatching(/^cmpl-/);
    await page.goto(allowed);
    expect(await ask(apiKey, false)).toEqual([200, id, expect.stringContaining('"usage"')]);
    expect(await ask(apiKey, true)).toEqual([200, id, expect.stringContaining('[DONE]')]);
    expect(await ask('wrong', false)).toEqual([401, null, expect.stringContaining('invalid_api_key')]);
    await page.goto(other);
    await expect(ask(apiKey, false)).rejects.toThrow('Failed to fetch');
  });
});
