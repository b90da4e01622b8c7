import { once } from 'node:events';
import http from 'node:http';
import * as grpc from '@grpc/grpc-js';
import { OutriderClient } from 'outrider';
import { expect, it } from 'vitest';
import { Cluster, metric, untilWorkers } from '../../support/cluster.js';
import { tinyModel } from '../../support/models.js';
import { generateJson, serve, until } from '../../support/processes.js';
import { startRedis } from '../../support/redis.js';

const model = await tinyModel('llama');
const TRACE = '0af7651916cd43dd8448eb211c80319c';

/** An OTLP collector over HTTP that keeps each body. */
async function collector(protocol) {
  const bodies = [];
  const server = http.createServer(async (request, response) => {
    if (request.url === '/v1/traces') bodies.push(Buffer.concat(await request.toArray()));
    response.end();
  });
  await once(server.listen(0, '127.0.0.1').unref(), 'listening');
  const env = {
    OTEL_EXPORTER_OTLP_ENDPOINT: `http://127.0.0.1:${server.address().port}`,
    OTEL_EXPORTER_OTLP_PROTOCOL: protocol,
  };
  return { bodies, env };
}

async function grpcCollector() {
  const bodies = [];
  const server = new grpc.Server();
  const take = ({ request }, respond) => bodies.push(request) && respond(null, Buffer.of());
  server.register(
    '/opentelemetry.proto.collector.trace.v1.TraceService/Export',
    take,
    (bytes) => bytes,
    (bytes) => bytes,
    'unary',
  );
  const port = await new Promise((resolve) =>
    server.bindAsync('127.0.0.1:0', grpc.ServerCredentials.createInsecure(), (_, bound) => resolve(bound)),
  );
  return {
    bodies,
    server,
    env: { OTEL_EXPORTER_OTLP_ENDPOINT: `http://127.0.0.1:${port}`, OTEL_EXPORTER_OTLP_PROTOCOL: 'grpc' },
  };
}

it("follows a caller's trace through the queue, the coordinator and both workers, without the prompt", async () => {
  const [{ bodies, env }, redis] = await Promise.all([collector('http/json'), startRedis()]);
  const cluster = new Cluster(redis.url, model, [], env);
  try {
    const roles = await Promise.all([cluster.coordinator(), cluster.target(), cluster.drafter()]);
    await untilWorkers(roles[0], 1, 1);
    const headers = { 'content-type': 'application/json', traceparent: `00-${TRACE}-b7ad6b7169203331-01` };
    const post = (more) =>
      fetch(`${roles[0].url}/v1/completions`, {
        method: 'POST',
        headers,
        body: JSON.stringify({ prompt: 'my secret', ignore_eos: true, ...more }),
      });
    const { id } = await (await post({})).json();
    expect((await post({ drafter: 'my secret' })).status).toBe(400);
    await Promise.all(roles.map((role) => role.stop()));

    const spans = bodies
      .flatMap((body) => JSON.parse(body).resourceSpans)
      .flatMap(({ resource, scopeSpans }) => {
        const service = resource.attributes.find(({ key }) => key === 'service.name').value.stringValue;
        return scopeSpans.flatMap(({ spans }) => spans.map((span) => ({ ...span, service })));
      });
    const nameOf = (spanId) => spans.find((span) => span.spanId === spanId)?.name ?? spanId;
    expect(
      spans.map(({ service, name, parentSpanId }) => `${service}: ${name} < ${nameOf(parentSpanId)}`).sort(),
    ).toEqual([
      'outrider-coordinator: POST /v1/completions < b7ad6b7169203331',
      'outrider-coordinator: POST /v1/completions < b7ad6b7169203331',
      'outrider-coordinator: queue < POST /v1/completions',
      'outrider-coordinator: run < POST /v1/completions',
      'outrider-draft-worker: draft < run',
      'outrider-target-worker: decode < run',
    ]);
    expect(new Set(spans.map(({ traceId }) => traceId))).toEqual(new Set([TRACE]));
    expect(spans.find(({ name }) => name === 'decode').attributes).toContainEqual({
      key: 'outrider.tokens',
      value: { intValue: 16 },
    });
    const lines = roles.flatMap(({ stderr }) =>
      stderr
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line)),
    );
    expect(lines).toContainEqual(
      expect.objectContaining({ msg: 'request delivered', requestId: id, traceId: TRACE, completionTokens: 16 }),
    );
    expect(JSON.stringify([spans, lines])).not.toContain('secret');
  } finally {
    await cluster.stop();
    await redis.kill();
  }
});

it.each([
  ['protobuf over HTTP, by default', () => collector('')],
  ['gRPC', grpcCollector],
])("sends a command's own workers' spans before it ends, as %s", async (_, start) => {
  const { bodies, env, server } = await start();
  const flags = ['--model', model, '--threads', 1, '--draft', 'ngram', '--tree-size', 2, '--temperature', 0];
  // On a busy machine the text can end before the draft worker has heard of it, and that worker then has no span.
  await until(async () => {
    bodies.length = 0;
    const [{ stats }] = await generateJson(['the', ...flags, '--max-tokens', 300, '--ignore-eos'], { env });
    return stats.drafted > 0;
  });
  server?.forceShutdown();
  const services = bodies.map((body) => [
    body[0],
    /outrider-(coordinator|\w+-worker)/.exec(body.toString('latin1'))[1],
  ]);
  expect(services.sort()).toEqual(['coordinator', 'draft-worker', 'target-worker'].map((name) => [0x0a, name]));
});

it('reports metrics that agree with what clients were told, and logs prompts if asked', async () => {
  const server = await serve([
    '--model',
    model,
    '--threads',
    1,
    '--draft',
    'self',
    '--tree-size',
    4,
    '--tree-policy',
    'chain',
    '--log-prompts',
  ]);
  const client = new OutriderClient(server.address);
  const request = { prompt: 'X'.repeat(40), maxTokens: 50, ignoreEos: true };
  const results = [await client.generate({ ...request, seed: 1 }), await client.generate({ ...request, seed: 2 })];
  await client.generate({ prompt: '' }).catch(() => {});
  const total = (field) => results[0].stats[field] + results[1].stats[field];
  const expected = {
    prompt_tokens_total: 80,
    generation_tokens_total: 100,
    prefix_cache_hits_total: 39,
    request_success_total: 2,
    request_errors_total: 1,
    time_to_first_token_seconds_count: 2,
    e2e_request_latency_seconds_count: 2,
    request_queue_time_seconds_count: 2,
    spec_decode_num_draft_tokens_total: total('drafted'),
    spec_decode_num_accepted_tokens_total: total('accepted'),
    spec_decode_num_accepted_tokens_per_pos_total: total('accepted'),
    num_requests_running: 0,
  };
  for (const [name, value] of Object.entries(expected))
    expect([name, await metric(server, name)]).toEqual([name, value]);
  const byDepth = await Promise.all(
    [0, 1, 2, 3, 4].map((at) => metric(server, 'spec_decode_num_accepted_tokens_per_pos_total', `position="${at}"`)),
  );
  expect([byDepth.toSorted((a, b) => b - a), byDepth[3] > 0, byDepth[4]]).toEqual([byDepth, true, 0]);
  for (const direction of ['up', 'down'])
    expect(await metric(server, 'channel_bytes_total', `"${direction}"`)).toBeGreaterThan(200);
  await until(async () => (await metric(server, 'kv_cache_bytes', '"target"')) > 0);
  client.close();
  expect((await server.stop()).stderr).toContain(`"prompts":["${request.prompt}"]`);
});

it("puts the mirror schedule's outcomes in the decode span, as the metrics count them", async () => {
  const { bodies, env } = await collector('http/json');
  const server = await serve(
    ['--model', model, '--draft', 'self', '--threads', 1, '--schedule', 'mirror', '--tree-size', 2],
    { env },
  );
  const outcomes = { hit: 'mirror_hits', late: 'mirror_late', miss: 'mirror_misses' };
  let page: string;
  try {
    await generateJson(['Hello', '--server', server.address, '--max-tokens', 100, '--ignore-eos']);
    page = await (await fetch(`${server.url}/metrics`)).text();
  } finally {
    await server.stop();
  }
  const counted = Object.keys(outcomes).map((outcome) =>
    Number(new RegExp(`mirror_rounds_total.*outcome="${outcome}".* (\\d+)`).exec(page)?.[1] ?? 0),
  );
  const { attributes } = bodies
    .flatMap((body) => JSON.parse(body).resourceSpans)
    .flatMap(({ scopeSpans }) => scopeSpans.flatMap(({ spans }) => spans))
    .find(({ name }) => name === 'decode');
  const traced = Object.values(outcomes).map((name) => attributes.find(({ key }) => key.endsWith(name)).value.intValue);
  expect([traced.map(Number), counted[0] + counted[1] > 10]).toEqual([counted, true]);
});
