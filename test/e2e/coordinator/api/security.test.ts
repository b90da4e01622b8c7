import fs from 'node:fs';
import path from 'node:path';
import OpenAI from 'openai';
import { OutriderClient } from 'outrider';
import { Agent, fetch } from 'undici';
import { afterAll, describe, expect, it } from 'vitest';
import { certificates } from '../../../support/certificates.js';
import { scratch } from '../../../support/checkpoints.js';
import { tinyModel } from '../../../support/models.js';
import { generateJson, launch } from '../../../support/processes.js';
import { pythonPackages } from '../../../support/python.js';
import { useServer } from '../../../support/server.js';

const model = await tinyModel('llama');
const tls = certificates();
const request = { prompt: 'the fox', seed: 7, maxTokens: 12, ignoreEos: true };

describe('a server with keys and TLS', () => {
  const ca = fs.readFileSync(tls.ca, 'utf8');
  const dispatcher = new Agent({ connect: { ca } });
  const clients = [];
  const keys = path.join(scratch(), 'keys.txt');
  fs.writeFileSync(keys, Buffer.from('\uFEFFkey-two\r\n\r\n key-hasty\r\nkey-python', 'utf16le'));
  const access = ['--api-key', 'key-one', '--api-key-file', keys, '--tls-cert', tls.cert, '--tls-key', tls.key];
  const server = useServer(['--model', model, '--draft', 'ngram', '--rate-limit', 8, ...access]);
  const grpcAs = (apiKey, options = { tls: { ca } }) =>
    clients[clients.push(new OutriderClient(server.address, { apiKey, ...options })) - 1];
  const httpAs = (apiKey) =>
    new OpenAI({ baseURL: `${server.url}/v1`, apiKey, maxRetries: 0, fetch, fetchOptions: { dispatcher } });
  afterAll(() => {
    for (const client of clients) client.close();
  });

  it('asks for a key everywhere but at the health routes', async () => {
    const status = async (route) => (await fetch(server.url + route, { dispatcher })).status;
    expect(await Promise.all(['/healthz', '/readyz', '/metrics', '/v1/models', '/nowhere'].map(status))).toEqual([
      200, 200, 401, 401, 401,
    ]);
    await expect(httpAs('key-wrong').completions.create({ prompt: 'x' })).rejects.toMatchObject({
      status: 401,
      code: 'invalid_api_key',
    });
    for (const client of [grpcAs(undefined), grpcAs('key-on')]) {
      for (const call of [() => client.generate(request), () => client.describeModel(), () => client.status('x')])
        await expect(call()).rejects.toMatchObject({ code: 'UNAUTHENTICATED' });
    }
  });

  it('speaks only TLS, to clients that trust its authority', async () => {
    await expect(grpcAs('key-one', {}).describeModel()).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    await expect(grpcAs('key-one', { tls: true }).describeModel()).rejects.toThrow(/certificate/);
    await expect(fetch(`${server.url.replace('https', 'http')}/healthz`)).rejects.toThrow();
    const flags = ['--server', server.address, '--tls-ca', tls.ca, '--seed', 7, '--max-tokens', 12, '--ignore-eos'];
    const [{ tokens }] = await generateJson(['the fox', ...flags], { env: { OUTRIDER_API_KEY: 'key-two' } });
    expect(tokens).toEqual((await grpcAs('key-one').generate(request)).tokens);
  });

  it("lets no key read, resume or cancel another's request, or find its prompt in the cache", async () => {
    const [mine, other, otherHttp] = [grpcAs('key-one'), grpcAs('key-two'), httpAs('key-two')];
    const long = { ...request, prompt: 'Z'.repeat(50) };
    const id = await mine.submit(long);
    for (const call of [() => other.status(id), () => other.collect(id), () => other.cancel(id)])
      await expect(call()).rejects.toMatchObject({ code: 'NOT_FOUND' });
    for (const [method, tail] of [
      ['get', ''],
      ['get', '/result'],
      ['delete', ''],
    ])
      await expect(otherHttp[method](`/requests/${id}${tail}`)).rejects.toMatchObject({ status: 404 });
    expect((await mine.collect(id))[0].tokens).toHaveLength(12);
    expect([(await other.generate(long)).cachedTokens, (await mine.generate(long)).cachedTokens]).toEqual([0, 49]);
  });

  it('holds each key to its rate over both APIs', async () => {
    await Promise.all(new Array(8).fill(grpcAs('key-hasty')).map((client) => client.generate(request)));
    await expect(grpcAs('key-hasty').generate(request)).rejects.toMatchObject({ code: 'RESOURCE_EXHAUSTED' });
    const refusal = await httpAs('key-hasty')
      .completions.create({ prompt: 'x' })
      .catch((error) => error);
    expect([refusal.status, Number(refusal.headers.get('retry-after')) > 0]).toEqual([429, true]);
    await httpAs('key-two').completions.create({ prompt: 'x' });
  });

  it('serves a client that was generated in Python', async () => {
    const stubs = scratch();
    const packages = await pythonPackages(['grpcio-tools==1.76.0']);
    const python = async (...args) => {
      const { code, stdout, stderr } = await launch('python3', args, {
        env: { PYTHONPATH: [packages, stubs].join(path.delimiter) },
      }).ended;
      expect(code, stderr).toBe(0);
      return stdout;
    };
    const protos = ['generate', 'sequence'].map((name) => `outrider/v1/${name}.proto`);
    await python(
      '-m',
      'grpc_tools.protoc',
      '-Iproto',
      `--python_out=${stubs}`,
      `--grpc_python_out=${stubs}`,
      ...protos,
    );
    const got = JSON.parse(
      await python(path.join(import.meta.dirname, 'python_client.py'), server.address, tls.ca, 'key-python'),
    );
    const [first, second] = await grpcAs('key-python').generateAll({
      ...request,
      seed: -7,
      n: 2,
      logprobs: 1,
      logitBias: { 5: 4.5 },
    });
    expect(got).toEqual({
      model,
      streamed: [first.tokens, second.tokens],
      logprob: expect.closeTo(first.logprobs[0].logprob, 3),
      resumed: [first.tokens.slice(4), second.tokens],
      state: 'REQUEST_STATE_COMPLETED',
      empty: 'INVALID_ARGUMENT',
      keyless: 'UNAUTHENTICATED',
    });
  });

  it('has logged no key and no prompt', () => {
    expect(server.stderr).toContain('request delivered');
    expect(server.stderr).not.toMatch(/key-|the fox|ZZZ/);
  });
});
