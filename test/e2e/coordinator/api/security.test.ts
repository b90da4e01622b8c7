import fs from 'node:fs';
import path from 'node:path';
import * as grpc from '@grpc/grpc-js';
import OpenAI from 'openai';
import { OutriderClient } from 'outrider';
import { Agent, fetch } from 'undici';
import { afterAll, afterEach, beforeAll, describe, expect, it } from 'vitest';
import { v1 } from '../../../../dist/services/grpc/protos.js';
import { metadataOf } from '../../../../dist/services/grpc/security.js';
import { certificates } from '../../../support/certificates.js';
import { randomLlama, scratch, tiny } from '../../../support/checkpoints.js';
import { Cluster, disturbed, untilWorkers } from '../../../support/cluster.js';
import { generateJson, launch, outrider, serve, until } from '../../../support/processes.js';
import { pythonPackages } from '../../../support/python.js';
import { startRedis } from '../../../support/redis.js';

const model = tiny('llama');
const tls = certificates();
const request = { prompt: 'the fox', seed: 7, maxTokens: 12, ignoreEos: true };

describe('a server with keys and TLS', () => {
  const ca = fs.readFileSync(tls.ca, 'utf8');
  const dispatcher = new Agent({ connect: { ca } });
  const clients = [];
  let server;
  const grpcAs = (apiKey, options = { tls: { ca } }) =>
    clients[clients.push(new OutriderClient(server.address, { apiKey, ...options })) - 1];
  const httpAs = (apiKey) =>
    new OpenAI({ baseURL: `${server.url}/v1`, apiKey, maxRetries: 0, fetch, fetchOptions: { dispatcher } });
  beforeAll(async () => {
    const keys = path.join(scratch(), 'keys.txt');
    fs.writeFileSync(keys, Buffer.from('\uFEFFkey-two\r\n\r\n key-hasty\r\nkey-python', 'utf16le'));
    const access = ['--api-key', 'key-one', '--api-key-file', keys, '--tls-cert', tls.cert, '--tls-key', tls.key];
    server = await serve(['--model', model, '--threads', 1, '--draft', 'ngram', '--rate-limit', 8, ...access]);
  });
  afterAll(async () => {
    for (const client of clients) client.close();
    await server.stop();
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

it.each([
  [['serve', '--host', '0.0.0.0'], '--api-key, or --allow-anonymous'],
  [['serve', '--host', '127.0.0.1.example.invalid'], '--api-key, or --allow-anonymous'],
  [['target-worker', '--host', '::', '--redis', 'redis://127.0.0.1:1'], '--cluster-secret'],
  [['coordinator'], 'needs --redis'],
  [['serve', '--redis', 'http://:hunter2@x'], '--redis must be a redis:// or rediss:// URL'],
  [['serve', '--api-key', 'hunter2 x'], '--api-key must be printable'],
  [['serve', '--api-key', ''], '--api-key must be'],
  [['serve', '--tls-cert', tls.cert], 'go together'],
  [['serve', '--tls-cert', tls.ca, '--tls-key', tls.key], 'is not the unencrypted PEM key of'],
  [['serve', '--cluster-ca', tls.ca], 'go together'],
])('refuses to start as %j', async (args, cause) => {
  const { code, stderr } = await outrider(args);
  expect([code, stderr]).toEqual([1, expect.stringContaining(cause)]);
  expect(stderr).not.toContain('hunter2');
});

describe('between workers', () => {
  const roomy = randomLlama();
  let redis;
  let url;
  let cluster;
  beforeAll(async () => {
    redis = await startRedis(['--requirepass', 'hunter2']);
    url = redis.url.replace('//', '//:hunter2@');
  });
  afterEach(() => cluster?.stop());
  afterAll(() => redis.kill());

  const mutual = ({ ca, cert, key }) => ['--cluster-ca', ca, '--cluster-cert', cert, '--cluster-key', key];
  const stranger = { ...certificates(), ca: tls.ca };
  it.each([
    ['secret', ['--cluster-secret', 'right'], ['--cluster-secret', 'wrong']],
    ['certificate', mutual(tls), mutual(stranger)],
  ])('a %s lets the cluster in, and keeps others out', async (name, right, wrong) => {
    cluster = new Cluster(url, roomy, ['--cluster', name]);
    await Promise.all([cluster.target(...right), cluster.drafter(...right)]);
    const outsider = await cluster.coordinator(...wrong);
    await until(() => outsider.stderr.includes('cannot use the worker'));
    expect(await (await fetch(`${outsider.url}/readyz`)).json()).toEqual({
      status: 'unready',
      reason: 'there is no target worker',
    });
    const member = await cluster.coordinator(...right);
    await untilWorkers(member, 1, 1);
    expect((await cluster.client(member).generate(request)).stats.drafted).toBeGreaterThan(0);
    expect(cluster.started.map(({ stderr }) => stderr).join()).not.toContain('hunter2');
  });

  it('a malformed tree, token or message ends that stream only, and so does a missing secret', async () => {
    cluster = new Cluster(url, roomy, ['--cluster-secret', 'right']);
    const [target, , coordinator] = await Promise.all([cluster.target(), cluster.drafter(), cluster.coordinator()]);
    await untilWorkers(coordinator, 1, 1);
    const channel = new v1.TokenChannelService(target.address, grpc.credentials.createInsecure());
    const same = (bytes) => bytes;
    const endOf = (message, secret = 'right') =>
      new Promise((resolve) => {
        const { path: method, requestSerialize } = v1.TokenChannelService.service.Exchange;
        const call = channel.makeBidiStreamRequest(method, same, same, metadataOf(secret));
        call.on('error', ({ code }) => resolve(grpc.status[code])).resume();
        call.write(Buffer.isBuffer(message) ? message : requestSerialize({ proposal: message }));
      });
    const client = cluster.client(coordinator);
    const long = { ...request, maxTokens: 80 };
    let codes;
    const { tokens } = await disturbed(client.stream(long), async () => {
      const trees = [
        { tokens: [300], parents: [-1] },
        { tokens: [1], parents: [0] },
        { tokens: new Array(65).fill(1), parents: new Array(65).fill(-1) },
      ];
      codes = await Promise.all([...trees.map((tree) => endOf(tree)), endOf(Buffer.of(255, 255)), endOf({}, 'wrong')]);
    });
    channel.close();
    expect(codes).toEqual([
      'INVALID_ARGUMENT',
      'INVALID_ARGUMENT',
      'INVALID_ARGUMENT',
      'INVALID_ARGUMENT',
      'UNAUTHENTICATED',
    ]);
    expect(tokens).toEqual((await client.generate({ ...long, drafter: 'none' })).tokens);
    expect(coordinator.stderr).not.toContain('"level":40');
  });

  it('says why Redis cannot be used', async () => {
    const { code, stderr } = await outrider([
      'coordinator',
      '--model',
      roomy,
      '--redis',
      url.replace('hunter2', 'hunter3'),
    ]);
    expect([code, stderr]).toEqual([
      1,
      expect.stringMatching(/^outrider: cannot use Redis at 127.0.0.1:\d+: WRONGPASS[^\n]*\n$/),
    ]);
  });
});
