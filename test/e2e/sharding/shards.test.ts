import { once } from 'node:events';
import net from 'node:net';
import { OutriderClient } from 'outrider';
import { afterEach, beforeAll, expect, it } from 'vitest';
import { certificates } from '../../support/certificates.js';
import { tiny } from '../../support/checkpoints.js';
import { Cluster, disturbed, SLOW_DRAFTER, untilWorkers } from '../../support/cluster.js';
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
import { storedSpeculator } from '../../support/speculators.js';
import { thoroughly } from '../../support/tiers.js';

const model = tiny('llama');
const REQUEST = { prompt: 'Hello', maxTokens: 60, ignoreEos: true, temperature: 0.7, seed: 5 };
const FLAGS = ['Hello', '--model', model, '--max-tokens', 60, '--ignore-eos', '--temperature', 0.7, '--seed', 5];

let plain;
beforeAll(async () => {
  [plain] = await generateJson([...FLAGS, '--draft', 'none']);
});
const started = [];
afterEach(() => {
  for (const { child } of started.splice(0)) child.kill('SIGKILL');
});

async function remoteShard(...flags) {
  started.push(start(['shard', '--model', model, '--port', 0, '--threads', 1, ...flags]));
  const run = await listening(started.at(-1));
  return Object.assign(run, { address: /listening on ([\d.:]+)/.exec(run.stderr)[1] });
}

it('gives the same text from shards, with a sharded drafter and the mirror schedule, and leaves no process behind', async () => {
  const flags = ['--tensor-parallel', 2, '--draft', storedSpeculator('spd-llama'), '--draft-tensor-parallel', 2];
  const server = await serve(['--model', model, ...flags, '--schedule', 'mirror', '--tree-size', 8]);
  const client = new OutriderClient(server.address);
  const children = descendants(server.child.pid);
  try {
    expect(children.filter(({ title }) => title === 'outrider shard')).toHaveLength(2);
    const results = await Promise.all(
      [REQUEST, { ...REQUEST, prompt: 'Other' }, REQUEST].map((request) => client.generate(request)),
    );
    expect([results[0].tokens, results[2].tokens, results[0].stats.accepted > 5]).toEqual([
      plain.tokens,
      plain.tokens,
      true,
    ]);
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

it.concurrent.for([
  [['--tensor-parallel', 4], /--tensor-parallel 4 does not fit .* The counts that fit are 1, 2\n/],
  [
    ['--tensor-parallel', 3, '--shards', '127.0.0.1:1'],
    /--tensor-parallel is 3, but the target and those in --shards make 2/,
  ],
  [['--shards', '127.0.0.1:1', '--shards', '127.0.0.1:1'], /--shards names 127.0.0.1:1 twice/],
  [
    ['--tensor-parallel', 2, '--draft', storedSpeculator('moa0-llama')],
    /keys and values, which are out of reach in shards/,
  ],
  [['--draft', storedSpeculator('spd-llama'), '--draft-tensor-parallel', 3], /must be 1 or 2, the tracks of/],
  [['--draft', storedSpeculator('spd-llama'), '--draft-streams', 3], /--draft-streams must be at most 2/],
])('refuses %j', async ([flags, message], { expect }) => {
  expect((await outrider(['generate', ...FLAGS, ...flags])).stderr).toMatch(message);
});

it.each(['SIGKILL', ...thoroughly('SIGSTOP')])(
  'starts a group again after %s to a shard, and its request keeps its tokens',
  async (signal) => {
    const server = await serve(['--model', model, '--tensor-parallel', 2, '--draft', SLOW_DRAFTER, '--tree-size', 1]);
    const [client, shard] = [new OutriderClient(server.address), workerOf(server.child.pid, 'shard')];
    try {
      const { tokens } = await disturbed(client.stream(REQUEST), () => process.kill(shard, signal));
      expect(tokens).toEqual(plain.tokens);
      expect(server.stderr).toMatch(/shard 1 at \S+ was lost/);
      await until(() => !anyAlive([shard]));
    } finally {
      client.close();
      await server.stop();
    }
  },
);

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
    expect(tokens).toEqual(plain.tokens);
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
  expect((await lead('hush', tiny('qwen2'))).stderr).toMatch(/which is not the leader's model/);
  const stranger = net.connect(shard.address.split(':')[1], '127.0.0.1').on('error', () => {});
  await once(stranger.resume().end('GET / HTTP/1.1\r\n\r\n'), 'close');
  for (const _ of 'ab') expect(JSON.parse((await lead('hush')).stdout).tokens).toEqual(plain.tokens);
  expect((await outrider(['shard', '--model', model, '--host', '0.0.0.0'])).stderr).toMatch(/anyone who can reach/);
});
