import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import { OutriderClient } from 'outrider';
import { afterEach, describe, expect, it } from 'vitest';
import { certificates } from '../../support/certificates.js';
import { Cluster, disturbed, SLOW_DRAFTER, untilWorkers } from '../../support/cluster.js';
import { sampledTokens, skipTiming, tinyModel } from '../../support/models.js';
import {
  anyAlive,
  descendants,
  generateJson,
  listening,
  outrider,
  serve,
  start,
  until,
  workerOf,
} from '../../support/processes.js';
import { startRedis } from '../../support/redis.js';
import { useServer } from '../../support/server.js';
import { storedSpeculator } from '../../support/speculators.js';

const model = await tinyModel('llama');
await skipTiming(model, { shards: 2 });
const REQUEST = { prompt: 'Hello', maxTokens: 60, ignoreEos: true, temperature: 0.7, seed: 5 };
const FLAGS = [
  'Hello',
  '--model',
  model,
  '--threads',
  1,
  '--max-tokens',
  60,
  '--ignore-eos',
  '--temperature',
  0.7,
  '--seed',
  5,
];

const plain = await sampledTokens(model, REQUEST);
const started = [];
afterEach(() => {
  for (const { child } of started.splice(0)) child.kill('SIGKILL');
});

const sharedMemoryOf = (pid) => fs.readFileSync(`/proc/${pid}/maps`, 'utf8').match(/memfd:outrider-\w+/g) ?? [];

async function remoteShard(...flags) {
  started.push(start(['shard', '--model', model, '--port', 0, '--threads', 1, ...flags]));
  const run = await listening(started.at(-1));
  return Object.assign(run, { address: /listening on ([\d.:]+)/.exec(run.stderr)[1] });
}

it('gives the same text from shards, with a sharded drafter and the mirror schedule, and leaves no process behind', async () => {
  const flags = ['--tensor-parallel', 2, '--draft', storedSpeculator('spd-llama'), '--draft-tensor-parallel', 2];
  const server = await serve(['--model', model, '--threads', 1, ...flags, '--schedule', 'mirror', '--tree-size', 8]);
  const client = new OutriderClient(server.address);
  const children = descendants(server.child.pid);
  try {
    expect(children.filter(({ title }) => title === 'outrider shard')).toHaveLength(2);
    const results = await Promise.all(
      [REQUEST, { ...REQUEST, prompt: 'Other' }, REQUEST].map((request) => client.generate(request)),
    );
    expect([results[0].tokens, results[2].tokens, results[0].stats.accepted > 5]).toEqual([plain, plain, true]);
  } finally {
    client.close();
    await server.stop();
  }
  await until(() => !anyAlive(children.map(({ pid }) => pid)));
});

it("lets self read a long prompt itself, since it cannot have the shards' cache", async () => {
  const flags = [...FLAGS.slice(1), 'a long prompt '.repeat(12), '--draft', 'self', '--tree-size', 3];
  const [[whole], [sharded]] = await Promise.all(
    [1, 2].map((count) => generateJson([...flags, '--tensor-parallel', count])),
  );
  expect([sharded.tokens, sharded.stats.accepted > 20]).toEqual([whole.tokens, true]);
});

describe('a server with two shards', () => {
  const server = useServer(['--model', model, '--tensor-parallel', 2, '--draft', SLOW_DRAFTER, '--tree-size', 1]);

  it.each(['SIGKILL', 'SIGSTOP'])(
    'starts them again after %s to one, and a request keeps its tokens',
    async (signal) => {
      const shard = workerOf(server.child.pid, 'shard');
      const loggedBefore = server.stderr.length;
      const [memory] = sharedMemoryOf(shard);
      expect(sharedMemoryOf(workerOf(server.child.pid, 'target-worker'))).toEqual([memory]);
      const { tokens } = await disturbed(server.grpc.stream(REQUEST), () => process.kill(shard, signal));
      expect(tokens).toEqual(plain);
      expect(server.stderr.slice(loggedBefore)).toMatch(/shard 1 at \S+ was lost/);
      await until(() => !anyAlive([shard]));
      expect(descendants(server.child.pid).flatMap(({ pid }) => sharedMemoryOf(pid))).not.toContain(memory);
    },
  );
});

it('joins a shard of its own command over mutual TLS, and finishes elsewhere when that dies', async () => {
  const { ca, cert, key } = certificates();
  const guard = ['--cluster-secret', 'hush', '--cluster-ca', ca, '--cluster-cert', cert, '--cluster-key', key];
  const [shard, redis] = await Promise.all([remoteShard(...guard), startRedis()]);
  const cluster = new Cluster(redis.url, model, guard);
  try {
    const [coordinator, group] = await Promise.all([
      cluster.coordinator(),
      cluster.target('--shards', shard.address),
      cluster.drafter(),
    ]);
    await untilWorkers(coordinator, 1, 1);
    const { tokens } = await disturbed(cluster.client(coordinator).stream(REQUEST), async () => {
      shard.child.kill('SIGKILL');
      await cluster.target();
    });
    expect(tokens).toEqual(plain);
    expect(await group.ended).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/outrider: shard 1 at \S+ was lost/),
    });
  } finally {
    await cluster.stop();
    await redis.kill();
  }
});

it('refuses a leader with the wrong secret or model, outlives a stranger, and serves one leader after another', async () => {
  const shard = await remoteShard('--cluster-secret', 'hush');
  const lead = (secret, folder = model) =>
    outrider([
      'generate',
      ...FLAGS,
      '--model',
      folder,
      '--draft',
      'none',
      '--json',
      '--shards',
      shard.address,
      '--cluster-secret',
      secret,
    ]);
  expect((await lead('wrong')).stderr).toMatch(/cannot use shard 1 at \S+ the cluster secret is missing or wrong/);
  expect((await lead('hush', await tinyModel('qwen2'))).stderr).toMatch(/which is not the leader's model/);
  const stranger = net.connect(shard.address.split(':')[1], '127.0.0.1').on('error', () => {});
  await once(stranger.resume().end('GET / HTTP/1.1\r\n\r\n'), 'close');
  for (const _ of 'ab') expect(JSON.parse((await lead('hush')).stdout).tokens).toEqual(plain);
  expect(shard.stderr).toContain('"sharesMemory":true');
  await until(() => sharedMemoryOf(shard.child.pid).length === 0);
});
