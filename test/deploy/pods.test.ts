// The chart's own commands, arguments, variables and probes, on real processes.
import OpenAI from 'openai';
import { afterAll, expect, it } from 'vitest';
import { tiny } from '../support/checkpoints.js';
import { mockHub } from '../support/mock-hub.js';
import { generateJson, until } from '../support/processes.js';
import { freePort } from '../support/redis.js';
import { render } from './helm.js';
import { LocalCluster } from './local-cluster.js';

const model = tiny('qwen3');
const hub = Object.assign(await mockHub(model), { token: 'hf_gated' });
let cluster;
afterAll(async () => {
  hub.close();
  await cluster?.stop();
});

it.runIf(process.platform === 'linux')('starts in any order, passes its probes and its test, and drains', async () => {
  const ports = { http: await freePort(), grpc: await freePort() };
  const limited = { resources: { limits: { cpu: '1500m' } } };
  const objects = await render({
    ...{ model: 'acme/model', ports, hub: { endpoint: hub.endpoint, token: hub.token } },
    coordinator: { replicas: 1, options: { 'served-model-name': '$(HOME) "x"', 'max-queue': 1_000_000 } },
    target: { ...limited, tensorParallel: 2 },
    draft: { ...limited, drafter: 'self' },
    networkPolicy: { clients: [{ ipBlock: { cidr: '10.0.0.0/8' } }] },
  });
  cluster = new LocalCluster(objects);
  const all = (name) => cluster.pods.filter(({ component }) => component === name);
  const [[coordinator], [draft], [leader, shard], [redis], [test]] = [
    'coordinator',
    'draft',
    'target',
    'redis',
    'test',
  ].map(all);

  // Redis and the shard come later than a process waits for them by default.
  for (const pod of [coordinator, draft, leader]) cluster.start(pod);
  await until(
    () => draft.run.stderr.includes('waiting for Redis') && leader.run.stderr.includes('waiting for shard 1'),
  );
  expect(await cluster.passes(leader, 'livenessProbe')).toBe(true);
  expect(await cluster.passes(leader, 'startupProbe')).toBe(false);
  cluster.start(redis);
  await until(() => cluster.passes(coordinator, 'startupProbe'));
  expect(await cluster.passes(coordinator, 'readinessProbe')).toBe(false);
  cluster.start(shard);
  for (const pod of [redis, shard, leader, draft, coordinator])
    for (const probe of ['startupProbe', 'readinessProbe', 'livenessProbe'])
      await until(() => cluster.passes(pod, probe));

  const [baseURL, apiKey] = [`http://${coordinator.ip}:${ports.http}/v1`, cluster.secret('demo-outrider', 'api-key')];
  const openai = new OpenAI({ baseURL, apiKey });
  expect((await fetch(`${baseURL}/models`)).status).toBe(401);
  await until(async () => (await openai.get('/overview')).workers.length === 2);
  const { workers } = await openai.get('/overview');
  const [targetPort, draftPort] = ['target', 'draft'].map((role) =>
    Number(workers.find((worker) => worker.role === role).address.split(':')[1]),
  );
  expect(workers).toContainEqual(expect.objectContaining({ address: `${leader.ip}:${targetPort}`, shards: 2 }));
  const calls = [
    [coordinator, leader, targetPort],
    [coordinator, draft, draftPort],
    [draft, leader, targetPort],
    [test, leader, targetPort],
    [test, redis, 6379],
  ];
  expect(calls.map((call) => cluster.allows(...call))).toEqual([true, true, true, false, false]);

  const tested = await cluster.start(test).ended;
  expect([tested.code, tested.stdout], tested.stderr).toEqual([0, expect.stringMatching(/^Drafted: .+Plain: ./s)]);

  // The group is stopped mid-stream, its shard first.
  const flags = ['--model', model, '--draft', 'none', '--seed', 3, '--max-tokens', 100, '--ignore-eos'];
  const [plain] = await generateJson(['Hello', ...flags]);
  const request = { prompt: 'Hello', seed: 3, max_tokens: 100, ignore_eos: true, tree_size: 2, inspect: true };
  const rounds = [];
  for await (const chunk of await openai.completions.create({ ...request, model: '$(HOME) "x"', stream: true })) {
    if (rounds.length === 0) for (const { run } of [shard, leader]) run.child.kill('SIGTERM');
    rounds.push(...chunk.choices[0].rounds);
  }
  expect(rounds.flatMap(({ tokens }) => tokens.map(({ id }) => id))).toEqual(plain.tokens);
  expect(rounds.filter(({ tokens }) => tokens[0].drafted).length).toBeGreaterThan(10);
  for (const { run } of [leader, shard]) expect((await run.ended).code).toBe(0);
  await until(async () => !(await cluster.passes(coordinator, 'readinessProbe')));
});
