// `outrider serve` through the official OpenAI client.

import { describe, expect, it } from 'vitest';
import { Tokenizer } from '../../../../src/model/text/tokenizer.js';
import { END, sourceOf } from '../../../support/checkpoints.js';
import { metric } from '../../../support/cluster.js';
import { tinyModel, withChatTemplate } from '../../../support/models.js';
import { useServer } from '../../../support/server.js';

const TEMPLATE = '{% for m in messages %}{{ m.role }}: {{ m.content }}\n{% endfor %}assistant:';
const folder = withChatTemplate(await tinyModel('llama'), TEMPLATE);
const tokenizer = new Tokenizer(sourceOf(folder));
const base = { model: 'tiny', seed: 7, max_tokens: 20, ignore_eos: true };
const text = { ...base, prompt: 'the fox' };
const chat = { ...base, messages: [{ role: 'user', content: 'the fox' }] };

const server = useServer(['--model', folder, '--served-model-name', 'tiny', '--tree-size', 4, '--max-body-mb', 0.1]);

const plainly = (request) =>
  server.grpc.generate({ seed: 7, maxTokens: 20, ignoreEos: true, drafter: 'none', ...request });
async function all(stream) {
  const chunks = [];
  for await (const chunk of await stream) chunks.push(chunk);
  return chunks;
}

it('lists and finds its model', async () => {
  expect((await server.openai.models.list()).data).toMatchObject([{ id: 'tiny', object: 'model', max_model_len: 320 }]);
  expect((await server.openai.models.retrieve('tiny')).id).toBe('tiny');
  await expect(server.openai.models.retrieve('a/b')).rejects.toMatchObject({ status: 404, code: 'model_not_found' });
});

describe('completions', () => {
  it('gives the text that gRPC gives, whole or streamed, with usage', async () => {
    const { text: answer, promptTokens } = await plainly({ prompt: 'the fox' });
    const usage = { prompt_tokens: promptTokens, completion_tokens: 20, total_tokens: promptTokens + 20 };
    const whole = await server.openai.completions.create({ ...text, echo: false, suffix: null, user: 'someone' });
    expect(whole).toMatchObject({ object: 'text_completion', model: 'tiny', usage, _request_id: whole.id });
    expect(whole.choices).toEqual([{ index: 0, text: answer, finish_reason: 'length', logprobs: null, seed: 7 }]);
    const chunks = await all(
      server.openai.completions.create({ ...text, stream: true, stream_options: { include_usage: true } }),
    );
    expect(chunks.pop()).toMatchObject({ choices: [], usage });
    expect(chunks.map(({ choices }) => choices[0].text).join('')).toBe(answer);
    expect(chunks.map(({ choices }) => choices[0].finish_reason).filter(Boolean)).toEqual(['length']);
  });

  it('gives n different choices for each prompt, the first as for n of 1, and counts a prompt once', async () => {
    const prompts = [tokenizer.encode('the fox'), tokenizer.encode('a dog and')];
    const { choices, usage } = await server.openai.completions.create({ ...base, prompt: prompts, n: 3 });
    const expected = await Promise.all(
      prompts.map((promptTokens) =>
        server.grpc.generateAll({ promptTokens, n: 3, seed: 7, maxTokens: 20, ignoreEos: true, drafter: 'none' }),
      ),
    );
    expect(choices.map(({ index, text }) => [index, text])).toEqual(
      expected.flat().map(({ text }, index) => [index, text]),
    );
    expect(new Set(choices.map(({ text }) => text)).size).toBe(6);
    expect(choices[3].text).toBe((await plainly({ prompt: 'a dog and' })).text);
    expect(usage).toMatchObject({ prompt_tokens: prompts.flat().length, completion_tokens: 120 });
  });

  it('writes 16 tokens by default, and a different text each time with no seed', async () => {
    const ask = () => server.openai.completions.create({ model: 'tiny', prompt: 'the', ignore_eos: true });
    const [first, second] = [await ask(), await ask()];
    expect([first.usage.completion_tokens, first.choices[0].text === second.choices[0].text]).toEqual([16, false]);
  });

  it("gives the target's logprobs, with tokens that spell the text", async () => {
    const letters = Object.fromEntries(tokenizer.encode('XYZ the').map((token) => [token, 50]));
    const plain = await plainly({ prompt: 'the fox', logprobs: 2, logitBias: letters });
    const [{ text: answer, logprobs }] = (
      await server.openai.completions.create({ ...text, logprobs: 2, logit_bias: letters })
    ).choices;
    expect(answer).toMatch(/^[XYZ the]+$/);
    expect(logprobs.tokens.join('')).toBe(answer);
    expect(logprobs.text_offset).toEqual(logprobs.tokens.map((_, at) => logprobs.tokens.slice(0, at).join('').length));
    expect(logprobs.token_logprobs).toEqual(plain.logprobs.map(({ logprob }) => expect.closeTo(logprob, 3)));
    expect(Math.max(...Object.values(logprobs.top_logprobs[0]))).toBeCloseTo(plain.logprobs[0].top[0].logprob, 3);
  });

  it('stops text, usage and metrics at a stop string or the end token', async () => {
    const [x] = tokenizer.encode('X');
    const before = await metric(server, 'generation_tokens_total');
    const stopped = await server.openai.completions.create({ ...text, logit_bias: { [x]: 100 }, stop: 'XXX' });
    expect(stopped).toMatchObject({ choices: [{ text: '', finish_reason: 'stop' }], usage: { completion_tokens: 3 } });
    const ended = await server.openai.completions.create({
      ...text,
      ignore_eos: false,
      min_tokens: 2,
      logit_bias: { [END]: 100 },
    });
    expect(ended).toMatchObject({ choices: [{ finish_reason: 'stop' }], usage: { completion_tokens: 2 } });
    expect(await metric(server, 'generation_tokens_total')).toBe(before + 5);
  });

  it('never samples a token that is biased out, and reports a cached prompt', async () => {
    const request = { ...text, prompt: 'Q'.repeat(60), temperature: 0, logprobs: 0 };
    const { tokens } = await plainly({ prompt: request.prompt, temperature: 0 });
    const banned = await server.openai.completions.create({ ...request, logit_bias: { [tokens[0]]: -100 } });
    const free = await server.openai.completions.create(request);
    expect(banned.choices[0].logprobs.tokens).not.toContain(free.choices[0].logprobs.tokens[0]);
    expect(free.usage.prompt_tokens_details.cached_tokens).toBe(59);
  });
});

describe('chat', () => {
  it("answers through the model's template, and through the client's stream helper", async () => {
    const plain = await plainly({ prompt: 'system: hush\nuser: the\nfox\nassistant:' });
    const parts = ['the', 'fox'].map((text) => ({ type: 'text', text }));
    const request = {
      ...base,
      n: 2,
      messages: [
        { role: 'developer', content: 'hush' },
        { role: 'user', content: parts },
      ],
    };
    const whole = await server.openai.chat.completions.create(request);
    expect(whole).toMatchObject({ object: 'chat.completion', usage: { prompt_tokens: plain.promptTokens } });
    expect(whole.choices[0].message).toEqual({ role: 'assistant', content: plain.text, refusal: null });
    const streamed = await server.openai.chat.completions.stream(request).finalChatCompletion();
    expect(streamed.choices).toMatchObject(whole.choices);
    await server.openai.chat.completions.create({
      ...chat,
      messages: [...chat.messages, whole.choices[0].message, ...chat.messages],
    });
  });

  it('goes on to the end of the context by default, and takes max_completion_tokens', async () => {
    const open = { ...chat, max_tokens: undefined };
    expect((await server.openai.chat.completions.create(open)).usage.total_tokens).toBe(320);
    expect(
      (await server.openai.chat.completions.create({ ...open, max_completion_tokens: 3 })).usage.completion_tokens,
    ).toBe(3);
  });

  it("gives logprobs with each token's bytes", async () => {
    const [lead] = tokenizer.encode('好');
    const request = { ...chat, max_tokens: 1, logprobs: true, top_logprobs: 3, logit_bias: { [lead]: 100 } };
    const [entry] = (await server.openai.chat.completions.create(request)).choices[0].logprobs.content;
    expect(entry).toMatchObject({ token: 'bytes:\\xe5', bytes: [0xe5], top_logprobs: { length: 3 } });
    expect(entry.top_logprobs[0].logprob).toBeGreaterThanOrEqual(entry.logprob);
  });
});

describe('bad requests', () => {
  it.each([
    [{ echo: 1 }, 'echo'],
    [{ best_of: 2 }, 'best_of'],
    [{ suffix: 'x' }, 'suffix'],
    [{ stop_token_ids: [3, 2 ** 30] }, 'stop_token_ids'],
    [{ top_logprobs: 2 }, 'top_logprobs'],
    [{ seed: 2 ** 65 }, 'seed'],
    [{ max_tokens: '3' }, 'max_tokens'],
    [{ n: 129 }, 'n'],
    [{ n: 65, prompt: ['a', 'b'] }, 'n'],
    [{ prompt: ['a', 1] }, 'prompt'],
    [{ logit_bias: { x: 1 } }, 'logit_bias'],
    [{ logit_bias: { 300: 1 } }, 'logit_bias'],
    [{ tree_size: 65 }, 'tree_size'],
    [{ stream_options: { include_usage: true } }, 'stream_options'],
  ])('refuses a completion with %j', async (change, param) => {
    const refusal = {
      status: 400,
      type: 'invalid_request_error',
      param,
      message: expect.stringContaining(param === 'n' ? '128' : param),
    };
    await expect(server.openai.completions.create({ ...text, ...change })).rejects.toMatchObject(refusal);
  });

  it.each([
    [{ functions: [{ name: 'f' }] }, 'functions'],
    [{ top_logprobs: 2 }, 'top_logprobs'],
    [{ max_completion_tokens: 5 }, 'max_tokens'],
    [{ messages: [] }, 'messages'],
    [{ messages: [{ role: 'function', content: 'x' }] }, 'messages[0].role'],
    [{ messages: [{ role: 'assistant', tool_calls: [{ id: 'a' }] }] }, 'messages[0].tool_calls[0].function'],
    [{ messages: [{ role: 'user', content: null }] }, 'messages[0].content'],
    [{ tool_choice: 'required' }, 'tool_choice'],
    [
      { messages: [{ role: 'user', content: [{ type: 'image_url', image_url: { url: 'x' } }] }] },
      'messages[0].content',
    ],
  ])('refuses a chat with %j', async (change, param) => {
    await expect(server.openai.chat.completions.create({ ...chat, ...change })).rejects.toMatchObject({
      status: 400,
      param,
    });
  });

  it('refuses a prompt past the context, another model, and a body past its limit', async () => {
    const ask = (change) => server.openai.completions.create({ ...text, stream: true, ...change });
    await expect(ask({ prompt: 'X'.repeat(320) })).rejects.toMatchObject({
      status: 400,
      code: 'context_length_exceeded',
    });
    await expect(ask({ model: 'gpt-4' })).rejects.toMatchObject({ status: 404, code: 'model_not_found' });
    await expect(ask({ prompt: 'X'.repeat(1e5) })).rejects.toMatchObject({
      status: 413,
      message: expect.stringContaining('100000'),
    });
    await expect(plainly({ prompt: 'X'.repeat(1e5) })).rejects.toMatchObject({ code: 'RESOURCE_EXHAUSTED' });
  });

  it.each([
    ['/v1/completions', 'application/json', '{"prompt":', 400],
    ['/v1/completions', 'application/json', '[]', 400],
    ['/v1/completions', 'application/json', '', 400],
    ['/v1/completions', 'application/json', '{"__proto__":{"prompt":"x"}}', 400],
    ['/v1/completions', 'text/plain', '{"prompt":"x"}', 415],
    ['/v1/embeddings', 'application/json', '{}', 404],
    ['/v1/requests/%zz', 'application/json', '{}', 400],
  ])("refuses %s as %s with %s, in OpenAI's shape", async (route, type, body, status) => {
    const response = await fetch(server.url + route, { method: 'POST', headers: { 'content-type': type }, body });
    expect([response.status, Object.keys((await response.json()).error)]).toEqual([
      status,
      ['message', 'type', 'param', 'code'],
    ]);
  });
});

it('reads a body that was saved with a byte-order mark, or in UTF-16', async () => {
  const json = `\uFEFF${JSON.stringify(text, null, 1).replaceAll('\n', '\r\n')}`;
  for (const encoding of ['utf8', 'utf16le']) {
    const { choices } = await (await server.post('completions', Buffer.from(json, encoding))).json();
    expect(choices[0].text).toBe((await plainly({ prompt: 'the fox' })).text);
  }
});
