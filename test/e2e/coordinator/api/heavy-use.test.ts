// One key's large, malformed and unread requests, and what another key gets meanwhile. `bench --load neighbour` has the times.

import { once } from 'node:events';
import http from 'node:http';
import { credentials } from '@grpc/grpc-js';
import { OutriderClient } from 'outrider';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { fromStatus } from '../../../../src/services/grpc/calls.js';
import { v1 } from '../../../../src/services/grpc/protos.js';
import { metadataOf } from '../../../../src/services/grpc/security.js';
import { metric, SLOW_DRAFTER } from '../../../support/cluster.js';
import { longModel, withChatTemplate } from '../../../support/models.js';
import { until } from '../../../support/processes.js';
import { range } from '../../../support/random.js';
import { useServer } from '../../../support/server.js';

const model = withChatTemplate(await longModel(), '{% for m in messages %}{{ m.content }}{% endfor %}');
const short = { prompt: 'the', seed: 1, maxTokens: 4, ignoreEos: true, drafter: 'none' };
/** With the slow drafter, each completion of this takes over a minute. */
const endless = { prompt: 'the', seed: 2, maxTokens: 3900, ignoreEos: true };

describe.each(['memory', 'Redis'])('in %s', (backend) => {
  const limits = ['--max-batch', 4, '--max-queue', 4, '--send-timeout', 1];
  const keys = ['--api-key', 'greedy', '--api-key', 'modest'];
  const flags = ['--model', model, '--draft', SLOW_DRAFTER, '--tree-size', 1, ...limits, ...keys];
  const server = useServer(flags, { backend, apiKey: 'greedy' });
  let greedy;
  let modest;
  beforeAll(() => {
    greedy = server.grpc;
    modest = new OutriderClient(server.address, { apiKey: 'modest' });
  });
  afterAll(() => modest.close());

  const headers = { authorization: 'Bearer greedy' };
  const untilGauge = (name, value, label = '') =>
    until(async () => (await metric(server, name, label, headers)) === value);
  const untilFull = () => until(async () => (await metric(server, 'worker_sequences', '"target"', headers)) >= 4);
  const complete = async (body, route = 'completions') =>
    (await server.post(route, { seed: 1, max_tokens: 4, ignore_eos: true, drafter: 'none', ...body })).json();

  describe('sharing the batch', () => {
    it("serves another key while one fills the batch and the queue at the best priority, and changes neither's text", async () => {
      const expected = await greedy.generateAll({ ...endless, n: 4, maxTokens: 60, drafter: 'none' });
      const ids = [await greedy.submit({ ...endless, n: 128, priority: -100 })];
      await untilFull();
      const fill = () =>
        greedy.submit({ ...endless, priority: -100 }).then(
          (id) => !ids.push(id),
          ({ message }) => message,
        );
      expect(await until(fill)).toContain('the queue is full');

      const answers = await modest.generateAll({ ...short, n: 2, priority: 100 });
      expect(answers[0].tokens).toHaveLength(4);
      for (const id of ids.slice(1).reverse()) await greedy.cancel(id);
      // The completions that were preempted go on from where they were.
      const tokens = range(4).map(() => []);
      for await (const chunk of greedy.resume(ids[0])) {
        tokens[chunk.choice]?.push(...chunk.tokens);
        if (tokens.every(({ length }) => length >= 60)) break;
      }
      expect(tokens.map((own) => own.slice(0, 60))).toEqual(expected.map((each) => each.tokens));
      await greedy.cancel(ids[0]);
      await untilGauge('worker_sequences', 0);
    });

    it.each([0, -1])(
      "starts a key's later request, of priority %i, before the rest of its 128 completions",
      async (priority) => {
        const id = await greedy.submit({ ...endless, n: 128, maxTokens: 20 });
        await untilFull();
        await greedy.generate({ ...short, priority });
        expect((await greedy.status(id)).state).toBe('running');
        await greedy.cancel(id);
        await untilGauge('worker_sequences', 0);
      },
    );
  });

  describe('a large result', () => {
    const large = { prompt: 'the', n: 12, max_tokens: 100, logprobs: 20, seed: 2 ** 60, inspect: true };
    const messages = [{ role: 'user', content: 'a' }];
    const largeChat = { ...large, prompt: undefined, messages, logprobs: true, top_logprobs: 20 };
    const result = (id, query = '') => fetch(`${server.url}/v1/requests/${id}/result${query}`, { headers });

    it.each([
      ['completions', large],
      ['completions', { ...large, n: 2, max_tokens: 400 }],
      ['chat/completions', { ...largeChat, n: 1, max_tokens: 400 }],
    ])('is the same whole as streamed (%#)', async (route, body) => {
      const { id, choices, usage } = await complete(body, route);
      const events = (await (await result(id, '?stream=true')).text()).match(/(?<=^data: )\{.*/gm);
      const chunks = events.map((json) => JSON.parse(json).choices[0]);
      expect([usage.completion_tokens, choices.length]).toEqual([body.n * body.max_tokens, body.n]);
      for (const [index, { text, message, logprobs, rounds, ...ending }] of choices.entries()) {
        const own = chunks.filter((chunk) => chunk.index === index);
        expect(text ?? message.content).toBe(own.map((chunk) => chunk.text ?? chunk.delta.content).join(''));
        expect(JSON.stringify(rounds)).toBe(JSON.stringify(own.flatMap((chunk) => chunk.rounds)));
        for (const [name, list] of Object.entries(logprobs).filter(([, value]) => value))
          expect(JSON.stringify(list), name).toBe(JSON.stringify(own.flatMap((chunk) => chunk.logprobs[name])));
        expect(ending).toMatchObject({ index, finish_reason: 'length', exact_seed: '1152921504606847000' });
      }
    });

    it('is not sent for ever to clients that do not read it, and can still be read', async () => {
      // The answer must be larger than the sockets' buffers. A chat's logprobs make it about 8 MB.
      const generated = await metric(server, 'generation_tokens_total', '', headers);
      const { id } = await complete({ ...largeChat, n: 2, max_tokens: 2500, background: true }, 'chat/completions');
      // Each call for the status of a running request reads its whole log, so the wait is on a metric first.
      await untilGauge('generation_tokens_total', generated + 5000);
      await until(async () => (await greedy.status(id)).state === 'completed');
      const timeOuts = () => server.stderr.split('DEADLINE_EXCEEDED').length - 1;
      const calls = ['', '?stream=true'].map((query) =>
        http.get(`${server.url}/v1/requests/${id}/result${query}`, { headers, agent: false }),
      );
      for (const call of calls) call.on('error', () => {});
      const responses = (await Promise.all(calls.map((call) => once(call, 'response')))).flat();
      const stub = new v1.GenerateService(server.address, credentials.createInsecure());
      const unread = stub.Resume({ requestId: id }, metadataOf('greedy')).on('error', () => {});
      // The library pushes back only once it has been asked for a message.
      await once(unread, 'readable');
      await until(() => timeOuts() === 3);
      for (const response of responses) await expect(response.toArray()).rejects.toThrow('aborted');
      await expect(unread.toArray()).rejects.toThrow('has read nothing');
      stub.close();
      expect((await greedy.status(id)).tokens).toBe(5000);
    });
  });

  // What follows happens before a request is stored, so one backend is enough.
  if (backend !== 'memory') return;

  describe('large requests', () => {
    const list = (item, count) => `[${`${item},`.repeat(count - 1)}${item}]`;
    const option = (name, json) => `{"prompt":"a","${name}":${json}}`;

    it.each([
      ['600,000 spaces', () => JSON.stringify({ prompt: ' '.repeat(600_000) }), 'the prompt is too long'],
      ['1.3 million ids', () => `{"prompt":${list(12, 1_300_000)}}`, 'it has 1300000 tokens'],
      ['20,000 prompts', () => `{"prompt":${list('[1]', 20_000)}}`, '128 prompts, not 20000'],
      ['a million lists', () => option('metadata', list('[]', 1e6)), '100000 strings, lists and objects'],
      ['two million stops', () => option('stop', list(1, 2e6)), 'stop must be a list of at most 16'],
      [
        '10,000 nested lists',
        () => option('temperature', '['.repeat(10_000) + ']'.repeat(10_000)),
        'nested over 64 deep',
      ],
      ['5,000 messages', () => `{"messages":${list('{}', 5000)}}`, '4096 messages, not 5000'],
    ])('refuses %s by its limit', async (name, body, message) => {
      const response = await server.post(name.includes('messages') ? 'chat/completions' : 'completions', body());
      expect([response.status, (await response.json()).error.message]).toEqual([400, expect.stringContaining(message)]);
    });

    it('refuses a body past its limit that did not say how long it was', async () => {
      const response = await server.post(
        'completions',
        ReadableStream.from(range(5).map(() => Buffer.alloc(1e6, ' '))),
        {
          duplex: 'half',
        },
      );
      expect(response.status).toBe(413);
    });

    it('gives the text that a small one gives, for more of them at once than are read at once', async () => {
      const { text } = await modest.generate({ ...short, prompt: 'X'.repeat(8) });
      const prompt = `${' '.repeat(3e6)}${'X'.repeat(8)}`;
      const turns = range(200).map((at) => ({ role: 'user', content: at < 8 ? 'X' : '' }));
      const overHttp = range(4).map(
        async () => (await complete({ prompt, truncate_prompt_tokens: 8 })).choices[0].text,
      );
      const overGrpc = range(6).map(
        async () => (await greedy.generate({ ...short, prompt, truncatePromptTokens: 8 })).text,
      );
      const asChat = modest.generate({ ...short, prompt: undefined, messages: turns }).then((answer) => answer.text);
      expect(await Promise.all([...overHttp, ...overGrpc, asChat])).toEqual(new Array(11).fill(text));
    });

    it("tokenizes a search's own items on a thread", async () => {
      const items = range(2000).map((index) => `item ${index}`);
      const { sequences } = await modest.recommend({ prompt: 'the', items, beams: 2, drafter: 'none' });
      expect(sequences.map(({ text }) => items.includes(text))).toEqual([true, true]);
    });

    it.each([
      ['Submit', Buffer.from('0affff', 'hex'), 'INVALID_ARGUMENT', 'not a valid SubmitRequest'],
      ['Cancel', Buffer.from('0affff', 'hex'), 'INVALID_ARGUMENT', 'not a valid CancelRequest'],
      ['Cancel', Buffer.alloc(1e6), 'RESOURCE_EXHAUSTED', "this call's limit"],
      ['Recommend', Buffer.alloc(4e6, 'B\0'), 'INVALID_ARGUMENT', 'over 20000 strings'],
    ])('refuses bad bytes to %s (%#)', async (method, bytes, code, message) => {
      const stub = new v1.GenerateService(server.address, credentials.createInsecure());
      const asIs = (value) => value;
      const error = await new Promise((resolve) =>
        stub.makeUnaryRequest(
          `/outrider.v1.GenerateService/${method}`,
          asIs,
          asIs,
          bytes,
          metadataOf('greedy'),
          resolve,
        ),
      );
      stub.close();
      expect(fromStatus(error)).toMatchObject({ code, message: expect.stringContaining(message) });
    });
  });
});
