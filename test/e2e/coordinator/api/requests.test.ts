// A request's life beyond one call, with the queue and store in memory and in Redis.

import { once } from 'node:events';
import net from 'node:net';
import { OutriderClient } from 'outrider';
import { afterEach, beforeAll, describe, expect, it } from 'vitest';
import { disturbed, metric, SLOW_DRAFTER, untilMetric, whileHeld } from '../../../support/cluster.js';
import { longModel } from '../../../support/models.js';
import { outrider, until } from '../../../support/processes.js';
import { useServer } from '../../../support/server.js';

const model = await longModel();
const request = { prompt: 'the', seed: 1, maxTokens: 40, ignoreEos: true };
const body = { model, prompt: 'the', seed: 1, max_tokens: 40, ignore_eos: true };
const endless = { ...request, maxTokens: 2900 };

const RESUME_TTL_SECONDS = 8;

describe.each(['memory', 'Redis'])('in %s', (backend) => {
  const limits = ['--max-batch', 2, '--max-queue', 3, '--resume-ttl', RESUME_TTL_SECONDS, '--kv-cache-mb', 2];
  const server = useServer(['--model', model, '--draft', SLOW_DRAFTER, '--tree-size', 1, ...limits], { backend });
  let plain;
  let firstId;
  beforeAll(async () => {
    firstId = (await server.openai.completions.create({ ...body, drafter: 'none' })).id;
    expect((await server.grpc.status(firstId)).state).toBe('completed');
    plain = await server.grpc.generateAll({ ...request, n: 2, drafter: 'none' });
  });
  afterEach(async () => {
    for (const name of ['worker_sequences', 'num_requests_running', 'num_requests_waiting'])
      await untilMetric(server, name, 0);
  });
  const untilState = (id, state) => until(async () => (await server.grpc.status(id)).state === state);
  /** Takes both of the target's places. */
  const occupy = async () => {
    const id = await server.grpc.submit({ ...endless, n: 2, maxTokens: 1500 });
    await untilMetric(server, 'worker_sequences', 2, '"target"');
    return () => server.grpc.cancel(id);
  };

  it('pauses a stream whose client leaves, frees it, and resumes each choice from its offset', async () => {
    const texts = ['', ''];
    const offsets = [0, 0];
    let id;
    await whileHeld(async () => {
      for await (const { choices, id: own } of await server.openai.completions.create({
        ...body,
        n: 2,
        stream: true,
      })) {
        id = own;
        texts[choices[0].index] += choices[0].text;
        offsets[choices[0].index] = choices[0].offset;
        if (offsets[0] > 5) break;
      }
      await untilState(id, 'paused');
    });
    await untilMetric(server, 'worker_sequences', 0);
    expect((await server.grpc.status(id)).tokens).toBeLessThan(80);
    const query = { stream: true, include_usage: true, offset: offsets.join() };
    let last;
    for await (last of await server.openai.get(`/requests/${id}/result`, { query, stream: true }))
      for (const { index, text } of last.choices) texts[index] += text;
    expect([texts, last.usage.completion_tokens]).toEqual([plain.map(({ text }) => text), 80]);

    const events = await fetch(`${server.url}/v1/requests/${id}/result?stream=true`, {
      headers: { 'last-event-id': '41,39' },
    });
    expect(await events.text()).toMatch(/^(data: .*"index":1.*\nid: 41,4[01]\n\n)+data: \[DONE\]\n\n$/);
    await expect(server.openai.get(`/requests/${id}/result?offset=42`)).rejects.toMatchObject({
      status: 400,
      param: 'offset',
    });
  });

  it('resumes by itself when its connection is cut', async () => {
    const sockets = [];
    const proxy = net.createServer((socket) => {
      const upstream = net.connect(Number(server.address.split(':')[1]), '127.0.0.1');
      for (const end of [socket, upstream]) sockets.push(end.on('error', () => {}));
      socket.pipe(upstream).pipe(socket);
    });
    await once(proxy.listen(0, '127.0.0.1'), 'listening');
    const through = new OutriderClient(`127.0.0.1:${proxy.address().port}`);
    const result = await disturbed(through.stream(request), () => sockets.map((socket) => socket.destroy()));
    expect([result, sockets.length]).toEqual([{ tokens: plain[0].tokens, text: plain[0].text }, 4]);
    through.close();
    proxy.close();
  });

  it('runs a detached request with nobody reading, and gives it to either API, or the command', async () => {
    const { data, response } = await server.openai.completions.create({ ...body, background: true }).withResponse();
    expect([response.status, data.object]).toEqual([202, 'request']);
    for await (const _ of server.grpc.resume(data.id)) break;
    await untilState(data.id, 'completed');
    expect(await server.openai.get(`/requests/${data.id}`)).toMatchObject({
      status: 'completed',
      completion_tokens: 40,
    });
    expect((await server.openai.get(`/requests/${data.id}/result`)).choices[0].text).toBe(plain[0].text);
    expect((await server.grpc.collect(data.id))[0].tokens).toEqual(plain[0].tokens);

    const remote = ['--server', server.address];
    const left = await outrider([
      'generate',
      'the',
      '--seed',
      1,
      '--max-tokens',
      40,
      '--ignore-eos',
      '--detach',
      ...remote,
    ]);
    expect(JSON.parse((await outrider(['collect', left.stdout.trim(), '--json', ...remote])).stdout).tokens).toEqual(
      plain[0].tokens,
    );
  });

  it('ends a cancelled request for good, and tells its reader', async () => {
    let id;
    const cancel = (requestId) => {
      id = requestId;
      return server.openai.delete(`/requests/${id}`);
    };
    await expect(disturbed(server.grpc.stream(endless), cancel)).rejects.toMatchObject({ code: 'CANCELLED' });
    await expect(server.openai.get(`/requests/${id}/result`)).rejects.toMatchObject({
      status: 410,
      code: 'request_cancelled',
    });
  });

  it('takes waiting requests by priority, and refuses one past the depth', async () => {
    const release = await occupy();
    const order = [];
    const waiting = [];
    for (const priority of [5, 0, -5]) {
      waiting.push(
        server.grpc.generateAll({ ...request, n: 2, maxTokens: 3, priority }).then(() => order.push(priority)),
      );
      await untilMetric(server, 'num_requests_waiting', waiting.length);
    }
    await expect(server.grpc.generate(request)).rejects.toMatchObject({ code: 'RESOURCE_EXHAUSTED' });
    const refusal = await server.openai.completions.create(body).catch((error) => error);
    expect([refusal.status, refusal.code, refusal.headers.get('retry-after')]).toEqual([429, 'queue_full', '1']);
    await release();
    await Promise.all(waiting);
    expect(order).toEqual([-5, 0, 5]);
  });

  it('drops a request whose client leaves while it is queued', async () => {
    const release = await occupy();
    const before = await metric(server, 'prompt_tokens_total');
    const control = new AbortController();
    const queued = server.openai.completions
      .create({ ...body, prompt: 'X'.repeat(99) }, { signal: control.signal })
      .catch(() => 'left');
    await untilMetric(server, 'num_requests_waiting', 1);
    control.abort();
    await untilMetric(server, 'num_requests_waiting', 0);
    await release();
    await server.grpc.generate({ ...request, maxTokens: 1 });
    expect(await queued).toBe('left');
    expect((await metric(server, 'prompt_tokens_total')) - before).toBeLessThan(99);
  });

  it('refuses at once what the KV cap could never hold', async () => {
    await expect(server.grpc.generate({ ...request, maxTokens: 3990 })).rejects.toThrow('the KV cache holds 3904');
  });

  // This comes last, so that the time has passed during the other tests.
  it('forgets a finished request once --resume-ttl has passed', async () => {
    const codeOf = () =>
      server.grpc.status(firstId).then(
        () => undefined,
        ({ code }) => code,
      );
    expect(await until(codeOf)).toBe('NOT_FOUND');
  });
});
