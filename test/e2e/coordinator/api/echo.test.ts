// `echo`, and the prompt's logprobs. The oracle is the logprobs that the same tokens got when they were generated.
import { expect, it } from 'vitest';
import { Tokenizer } from '../../../../src/model/text/tokenizer.js';
import { sourceOf } from '../../../support/checkpoints.js';
import { tinyModel } from '../../../support/models.js';
import { useServer } from '../../../support/server.js';

const model = await tinyModel('llama');
const tokenizer = new Tokenizer(sourceOf(model));
const server = useServer(['--model', model, '--draft', 'ngram', '--tree-size', 4], { backend: 'Redis' });

const prompt = 'the fox 🦊 ran';
const complete = (body) => server.openai.completions.create({ model, prompt, seed: 7, ignore_eos: true, ...body });
const choiceOf = async (body) => (await complete(body)).choices[0];

it('puts the prompt before the same answer, and counts only the answer', async () => {
  const [plain, echoed] = await Promise.all([false, true].map((echo) => complete({ echo, max_tokens: 8 })));
  expect(echoed.choices[0].text).toBe(prompt + plain.choices[0].text);
  expect(echoed.usage.completion_tokens).toBe(8);
});

it('scores a text as it was scored when written, over several passes and although its prefix is cached', async () => {
  const opening = tokenizer.encode(prompt);
  const written = await server.grpc.generate({
    promptTokens: opening,
    seed: 7,
    maxTokens: 295,
    ignoreEos: true,
    logprobs: 0,
  });
  const ids = [...opening, ...written.tokens];
  const { choices } = await complete({ prompt: [ids, ids], echo: true, logprobs: 20, max_tokens: 1 });
  for (const { logprobs } of choices) {
    const { tokens, token_logprobs: scores, top_logprobs: alternatives, text_offset: offsets } = logprobs;
    expect([tokens, scores, alternatives, offsets].map(({ length }) => length)).toEqual(Array(4).fill(ids.length + 1));
    expect([scores[0], alternatives[0]]).toEqual([null, null]);
    for (const [at, { logprob }] of written.logprobs.entries())
      expect(scores[opening.length + at]).toBeCloseTo(logprob, 3);
  }
});

it('gives the prompt alone for no new tokens, with offsets into its text', async () => {
  const { choices, usage } = await complete({ echo: true, logprobs: 1, max_tokens: 0 });
  const [{ text, finish_reason: reason, logprobs }] = choices;
  expect([text, reason, usage.completion_tokens]).toEqual([prompt, 'length', 0]);
  expect(logprobs.tokens).toHaveLength(usage.prompt_tokens);
  expect([...text].slice(logprobs.text_offset.at(-1)).join('')).toBe(logprobs.tokens.at(-1));
  expect((await choiceOf({ prompt: [5], echo: true, logprobs: 1, max_tokens: 0 })).logprobs.token_logprobs).toEqual([
    null,
  ]);
});

it('lists an end token, so that the last entry is never the prompt’s', async () => {
  const ending = { ignore_eos: false, logit_bias: { [tokenizer.endTokens[0]]: 100 } };
  const { text, logprobs } = await choiceOf({ ...ending, echo: true, logprobs: 1, max_tokens: 1 });
  expect(text).toBe(prompt);
  expect(logprobs.token_logprobs).toHaveLength(tokenizer.encode(prompt).length + 1);
});

it('streams the prompt once, and leaves it out for a client that resumes', async () => {
  const body = { echo: true, logprobs: 1, max_tokens: 8 };
  const whole = await choiceOf(body);
  const chunks = [];
  for await (const chunk of await complete({ ...body, stream: true })) chunks.push(chunk);
  expect(chunks.map(({ choices }) => choices[0].text).join('')).toBe(whole.text);
  expect(chunks.flatMap(({ choices }) => choices[0].logprobs.text_offset)).toEqual(whole.logprobs.text_offset);
  const rest = await (await fetch(`${server.url}/v1/requests/${chunks[0].id}/result?offset=3`)).json();
  expect(rest.choices[0].logprobs.text_offset).toEqual(whole.logprobs.text_offset.slice(-5));
});

it.each([
  [{ max_tokens: 0 }, 'max_tokens'],
  [{ echo: true, logprobs: 20, n: 16, prompt: Array(300).fill(5) }, 'echo'],
])('refuses no tokens without echo, and too large an echo (%#)', async (body, param) => {
  await expect(complete(body)).rejects.toMatchObject({ status: 400, param });
});
