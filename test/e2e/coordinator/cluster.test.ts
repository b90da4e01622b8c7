// Real processes and a real Redis, disturbed mid-stream. The client must get the tokens of an undisturbed run.
import fs from 'node:fs';
import path from 'node:path';
import { Redis } from 'ioredis';
import { afterEach, beforeAll, describe, expect, it } from 'vitest';
import { modelIdentity } from '../../../src/model/checkpoint/identity.js';
import { FIXTURES, randomLlama, readJson, sourceOf, tiny } from '../../support/checkpoints.js';
import { Cluster, disturbed, metric, SLOW_DRAFTER, untilMetric, untilWorkers } from '../../support/cluster.js';
import { disturbedEdge, edgeTo } from '../../support/edge.js';
import { generateJson, until } from '../../support/processes.js';
import { randomTokens } from '../../support/random.js';
import { freePort, startRedis } from '../../support/redis.js';
import { storedSpeculator } from '../../support/speculators.js';

const model = randomLlama({ context: 4000 });
const request = { prompt: 'the', seed: 1, maxTokens: 100, ignoreEos: true };
const LONG = 1500;

let answer;
let redis;
let cluster;
beforeAll(async () => {
  const flags = [
    '--model',
    model,
    '--threads',
    1,
    '--draft',
    'none',
    '--seed',
    1,
    '--ignore-eos',
    '--max-tokens',
    LONG,
  ];
  answer = (await generateJson(['the', ...flags]))[0].tokens;
});
afterEach(async () => {
  await cluster?.stop();
  await redis?.kill();
});

/** A Redis, these many targets, a draft worker and a coordinator that has found them. */
async function begin({ targets = 1, redisFlags = [], flags = [], folder = model } = {}) {
  redis = await startRedis(redisFlags);
  cluster = new Cluster(redis.url, folder, flags);
  const starting = Array.from({ length: targets }, () => cluster.target());
  const [coordinator, drafter, ...workers] = await Promise.all([cluster.coordinator(), cluster.drafter(), ...starting]);
  await untilWorkers(coordinator, targets, 1);
  return { coordinator, drafter, targets: workers, client: cluster.client(coordinator) };
}

async function expectUndisturbed(client, disturb, maxTokens = 100) {
  expect((await disturbed(client.stream({ ...request, maxTokens }), disturb)).tokens).toEqual(
    answer.slice(0, maxTokens),
  );
}

async function busyOne(coordinator, workers) {
  for (const worker of workers)
    if ((await metric(coordinator, 'worker_sequences', `"${worker.address}"`)) > 0) return worker;
  throw new Error('no worker is busy');
}

it('serves an edge client through the loss of its target, and then of its coordinator', async () => {
  redis = await startRedis();
  cluster = new Cluster(redis.url, model);
  const [first, second, ...targets] = await Promise.all([
    cluster.coordinator(),
    cluster.coordinator(),
    cluster.target(),
    cluster.target(),
  ]);
  await Promise.all([first, second].map((coordinator) => untilWorkers(coordinator, 2, 0)));
  const slow = { ...request, lockStep: true, offline: 'wait' };
  const client = await edgeTo([first.address, second.address], { draft: SLOW_DRAFTER });
  const killTarget = async () => (await busyOne(first, targets)).child.kill('SIGKILL');
  // The first loss has moved it to the second coordinator.
  for (const disturb of [killTarget, () => second.child.kill('SIGKILL')]) {
    const { tokens, stats } = await disturbedEdge(client, { ...slow, treeSize: 1 }, disturb);
    expect(tokens).toEqual(answer.slice(0, 100));
    expect(stats.drafted).toSatisfy((last) => last > 0 && last < 95);
  }
});

describe('workers', () => {
  it('goes on without a frozen draft worker and then forgets it, and moves from a killed one to another', async () => {
    const { coordinator, drafter, client } = await begin();
    await expectUndisturbed(client, () => drafter.child.kill('SIGSTOP'));
    const others = await Promise.all([cluster.drafter(), cluster.drafter()]);
    await until(() => coordinator.stderr.includes(`lost the worker at ${drafter.address}`));
    await untilWorkers(coordinator, 1, 2);
    const long = { ...request, maxTokens: 3900 };
    const tokens = [];
    let killed;
    for await (const chunk of client.stream(long)) {
      tokens.push(...chunk.tokens);
      if (tokens.length < 10) continue;
      killed ??= await busyOne(coordinator, others);
      killed.child.kill('SIGKILL');
      const heir = others.find((other) => other !== killed);
      if (await metric(coordinator, 'worker_sequences', `"${heir.address}"`)) break;
      expect(chunk.outcome).toBeUndefined();
    }
    expect(tokens.slice(0, LONG)).toEqual(answer.slice(0, tokens.length));
  });

  it('moves a sequence from a target that is killed or frozen, or waits for one, and gives a new one traffic', async () => {
    const { coordinator, targets, client } = await begin({ targets: 2 });
    await expectUndisturbed(client, async () => (await busyOne(coordinator, targets)).child.kill('SIGKILL'));
    const survivor = targets.find(({ child }) => !child.killed);
    let added;
    await expectUndisturbed(client, async () => {
      survivor.child.kill('SIGSTOP');
      added = await cluster.target();
    });
    expect(await metric(coordinator, 'failovers_total')).toBe(2);
    expect(await metric(coordinator, 'generation_tokens_total')).toBe(200);

    survivor.child.kill('SIGCONT');
    await untilWorkers(coordinator, 2, 1);
    const both = client.generateAll({ ...request, n: 2 });
    for (const { address } of [survivor, added]) await untilMetric(coordinator, 'worker_sequences', 1, `"${address}"`);
    expect((await both)[0].tokens).toEqual(answer.slice(0, 100));
  });

  it('sends a prompt to the target that has its prefix', async () => {
    const { client } = await begin({ targets: 2 });
    const prompts = [1, 2].map((seed) => randomTokens(600, 300, seed));
    const ask = (promptTokens) => client.generate({ promptTokens, maxTokens: 12, ignoreEos: true });
    await Promise.all(prompts.map(ask));
    for (const prompt of [...prompts, ...prompts.toReversed()]) expect((await ask(prompt)).cachedTokens).toBe(599);
  });

  it('refuses a member that serves anything else, and gives up on a cluster with no target', async () => {
    const { targets } = await begin();
    const tuned = randomLlama({ context: 4000 });
    const weights = path.join(tuned, 'model.safetensors');
    fs.writeFileSync(weights, fs.readFileSync(weights).fill(0, 60_000, 64_000));
    const refusals = [
      [['--precision', 'q8'], 'the precisions differ'],
      [['--model', tuned], 'the weights differ'],
      [['--model', tiny('gpt2')], 'the configs or tokenizers differ'],
    ].map(async ([flags, cause]) => {
      const ended = await cluster.role('target-worker', ['--threads', 1, ...flags]).ended;
      expect(ended).toMatchObject({ code: 1, stderr: expect.stringContaining(cause) });
    });
    await Promise.all(refusals);
    const impatient = await cluster.coordinator('--outage-timeout', 1);
    await targets[0].stop();
    await expect(cluster.client(impatient).generate(request)).rejects.toThrow('there is no target worker');
  });

  it('stays alive through a prefill that outlasts a lock, runs it once, and frees it if the client leaves', async () => {
    const folder = randomLlama({ context: 30_000, hidden: 64, heads: 8 });
    redis = await startRedis();
    cluster = new Cluster(redis.url, folder);
    const port = await freePort();
    const [first, second] = await Promise.all([
      cluster.coordinator(),
      cluster.coordinator(),
      cluster.target('--port', port),
    ]);
    for (const coordinator of [first, second]) await untilWorkers(coordinator, 1, 0);
    const left = cluster.client(first).generate({ promptTokens: randomTokens(29_000, 300, 1) }, { timeoutMs: 9000 });
    let waiting = true;
    const outcome = left.catch((error) => error).finally(() => (waiting = false));
    await until(async () => {
      for (const url of [first.url, `http://127.0.0.1:${port}`])
        expect((await fetch(`${url}/readyz`)).status).toBe(200);
      await new Promise((resolve) => setTimeout(resolve, 300));
      return !waiting;
    });
    expect((await outcome).code).toBe('DEADLINE_EXCEEDED');
    await untilMetric(first, 'worker_sequences', 0);
    const dequeued = await Promise.all(
      [first, second].map((server) => metric(server, 'request_queue_time_seconds_count')),
    );
    expect([dequeued[0] + dequeued[1], (first.stderr + second.stderr).includes('"level":40')]).toEqual([1, false]);
  });
});

describe('coordinators', () => {
  it('resumes on another when one is killed, and again when that one is frozen', async () => {
    const { coordinator: first } = await begin();
    const ports = [await freePort(), await freePort()];
    const client = cluster.client([first, ...ports.map((port) => ({ address: `127.0.0.1:${port}` }))]);
    const tokens = [];
    let second;
    let third;
    let takenOverAt;
    for await (const chunk of client.stream({ ...request, maxTokens: 200 })) {
      tokens.push(...chunk.tokens);
      if (!second) {
        first.child.kill('SIGKILL');
        second = await cluster.coordinator('--grpc-port', ports[0]);
      } else if (!third && (await metric(second, 'num_requests_running')) > 0) {
        takenOverAt = tokens.length;
        second.child.kill('SIGSTOP');
        third = await cluster.coordinator('--grpc-port', ports[1]);
      } else if (third && (await metric(third, 'num_requests_running')) > 0) {
        // It wakes believing that the job is still its own.
        second.child.kill('SIGCONT');
      }
    }
    expect(takenOverAt).toBeLessThan(200);
    expect(tokens).toEqual(answer.slice(0, 200));
    for (const coordinator of [second, third]) await untilMetric(coordinator, 'num_requests_running', 0);
  });

  it.each([
    ['lets a stream finish', 20, 500],
    ['hands a stream on at the end of the drain', 0, 500],
  ])('%s while every process gets SIGTERM in turn', async (_, drain, maxTokens) => {
    const old = await begin({ flags: ['--drain-seconds', drain] });
    const port = await freePort();
    const client = cluster.client([old.coordinator, { address: `127.0.0.1:${port}` }]);
    const roll = async () => {
      const [next] = await Promise.all([cluster.coordinator('--grpc-port', port), cluster.target(), cluster.drafter()]);
      await untilWorkers(next, 2, 2);
      expect(await metric(old.coordinator, 'num_requests_running')).toBe(1);
      const leaving = [old.targets[0], old.coordinator, old.drafter];
      for (const { child } of leaving) child.kill('SIGTERM');
      await until(() => leaving.every(({ stderr }) => stderr.includes('stopping')));
      expect((await client.generate({ ...request, maxTokens: 5 })).tokens).toEqual(answer.slice(0, 5));
      for (const { ended } of leaving) expect((await ended).code).toBe(0);
      expect(old.coordinator.stderr).toContain(drain ? 'request delivered' : 'request left');
    };
    await expectUndisturbed(client, roll, maxTokens);
  });
});

describe('Redis', () => {
  const restart = async () => {
    await redis.kill();
    await redis.start();
  };

  it('may restart empty under running and waiting streams, and refuses new requests while it is down', async () => {
    const { coordinator, client } = await begin();
    await expectUndisturbed(client, restart);
    const crowd = Promise.all(new Array(20).fill({ ...request, maxTokens: 60 }).map((one) => client.generate(one)));
    await untilMetric(coordinator, 'num_requests_running', 16);
    await untilMetric(coordinator, 'num_requests_waiting', 4);
    await redis.kill();
    await expect(client.generate(request)).rejects.toThrow('Redis does not answer');
    expect((await fetch(`${coordinator.url}/readyz`)).status).toBe(503);
    await redis.start();
    for (const { tokens } of await crowd) expect(tokens).toEqual(answer.slice(0, 60));
    await untilWorkers(await cluster.coordinator(), 1, 1);
  });

  it('may come back from an older snapshot', async () => {
    const { client } = await begin();
    await expectUndisturbed(client, async (id) => {
      const admin = new Redis(redis.url);
      await admin.save();
      admin.disconnect();
      await until(async () => (await client.status(id)).tokens > 40);
      await restart();
    });
  });

  it('keeps a detached request through a restart if it appends to disk', async () => {
    const { client } = await begin({ redisFlags: ['--appendonly', 'yes', '--appendfsync', 'always'] });
    const id = await client.submit(request);
    await until(async () => (await client.status(id)).tokens > 5);
    await restart();
    await until(async () => (await client.status(id)).state === 'completed');
    expect((await client.collect(id))[0].tokens).toEqual(answer.slice(0, 100));
  });

  it.each(fs.readdirSync(path.join(FIXTURES, 'stored')))('runs and reads the requests in %s', async (name) => {
    const { identity, keys, tokens } = readJson(FIXTURES, 'stored', name);
    const folder = tiny('llama');
    expect(modelIdentity(sourceOf(folder))).toBe(identity);
    redis = await startRedis();
    const admin = new Redis(redis.url);
    for (const command of keys) await admin.call(...command);
    admin.disconnect();
    cluster = new Cluster(redis.url, folder);
    const [coordinator] = await Promise.all([cluster.coordinator(), cluster.target()]);
    const client = cluster.client(coordinator);
    for (const [id, { state, choices }] of Object.entries(tokens)) {
      await until(async () => (await client.status(id)).state === (state === 'paused' ? state : 'completed'));
      expect((await client.collect(id)).map((completion) => completion.tokens)).toEqual(choices);
    }
  });
});

it('drafts with a speculator that its target worker has loaded', async () => {
  const speculator = storedSpeculator('moa1-qwen3');
  redis = await startRedis();
  cluster = new Cluster(redis.url, tiny('qwen3'));
  const roles = [
    cluster.coordinator(),
    cluster.target('--speculator', speculator),
    cluster.drafter('--draft', speculator),
  ];
  const [coordinator] = await Promise.all(roles);
  await untilWorkers(coordinator, 1, 1);
  const client = cluster.client(coordinator);
  const drafted = await client.generate({ ...request, treeSize: 8 });
  expect(drafted.tokens).toEqual((await client.generate({ ...request, drafter: 'none' })).tokens);
  expect(drafted.stats.accepted).toBeGreaterThan(10);
});
