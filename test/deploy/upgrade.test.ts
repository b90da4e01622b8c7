// The first release, built from the repository's history, against today's build: its clients, its processes in one
// cluster with ours, and what it left in Redis and in the cache.
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { randomLlama, scratch } from '../support/checkpoints.js';
import { Cluster, disturbed, pausedRequest, untilWorkers } from '../support/cluster.js';
import { generateJson, launch, listening, outrider, ROOT, start } from '../support/processes.js';
import { startRedis } from '../support/redis.js';
import { THOROUGH } from '../support/tiers.js';

const RELEASE = '1820319';

// This needs the repository's history, which a shallow clone lacks, and builds the release from nothing.
describe.runIf(THOROUGH)('the first release', { timeout: 900_000 }, () => {
  const cwd = scratch();
  const model = randomLlama({ hidden: 64 });
  const request = { prompt: 'the', seed: 1, maxTokens: 200, ignoreEos: true };
  const flags = ['the', '--seed', 1, '--max-tokens', 200, '--ignore-eos'];
  const stoppers = [];
  let released;

  beforeAll(async () => {
    for (const [command, ...args] of [
      ['git', 'clone', '--quiet', ROOT, '.'],
      ['git', 'checkout', '--quiet', RELEASE],
      ['npm', 'run', 'build'],
    ]) {
      const { code, stderr } = await launch(command, args, { cwd }).ended;
      expect(code, stderr).toBe(0);
    }
    released = await import(pathToFileURL(path.join(cwd, 'dist', 'client', 'index.js')).href);
  }, 900_000);
  afterAll(async () => {
    for (const stop of stoppers.reverse()) await stop();
  });

  it.each(['f32', 'q8', 'q4'])(
    'writes in %s what --engine onnx writes today, from its cache and from a new one',
    async (precision) => {
      const own = [
        ...flags,
        '--model',
        model,
        '--precision',
        precision,
        '--threads',
        1,
        '--draft',
        'none',
        '--top-p',
        0.9,
      ];
      const [before] = await generateJson(own, { cwd });
      for (const cache of [[], ['--cache-dir', scratch()]])
        expect((await generateJson([...own, '--engine', 'onnx', ...cache]))[0].tokens).toEqual(before.tokens);
    },
  );

  it.each(['coordinators', 'workers'])(
    'is replaced a process at a time, %s first, and loses nothing',
    async (first) => {
      const redis = await startRedis();
      const [old, today] = [cwd, ROOT].map(
        (folder) => new Cluster(redis.url, model, ['--precision', 'q4'], {}, folder),
      );
      stoppers.push(
        redis.kill,
        () => old.stop(),
        () => today.stop(),
      );
      const clientOf = (...coordinators) => {
        const client = new released.OutriderClient(coordinators.map(({ address }) => address));
        stoppers.push(() => client.close());
        return client;
      };
      const retire = (...runs) => Promise.all(runs.map(({ child, ended }) => child.kill('SIGTERM') && ended));
      const [oldCoordinator, oldTarget, oldDrafter] = await Promise.all([
        old.coordinator('--drain-seconds', 0),
        old.target('--drain-seconds', 0),
        old.drafter(),
      ]);
      await untilWorkers(oldCoordinator, 1, 1);
      const oldClient = clientOf(oldCoordinator);
      const answer = await oldClient.generate({ ...request, drafter: 'none' });
      const finished = await oldClient.submit({ ...request, drafter: 'none' });
      await oldClient.collect(finished);
      const paused = await pausedRequest(oldClient, request);
      const resumedEarly = await pausedRequest(oldClient, request);

      // While both kinds of target are there, the release's coordinator keeps to its own.
      await Promise.all([today.target(), today.drafter()]);
      await untilWorkers(oldCoordinator, 1, 2);
      expect((await oldClient.generate(request)).tokens).toEqual(answer.tokens);
      if (first === 'workers') {
        expect((await disturbed(oldClient.stream(request), () => retire(oldTarget, oldDrafter))).tokens).toHaveLength(
          200,
        );
      }
      const coordinator = await today.coordinator();
      const through = await disturbed(clientOf(oldCoordinator, coordinator).stream(request), () =>
        retire(oldCoordinator),
      );
      expect(through.tokens).toHaveLength(200);
      if (first === 'coordinators') {
        await untilWorkers(coordinator, 2, 2);
        expect((await clientOf(coordinator).collect(resumedEarly))[0].tokens).toEqual(answer.tokens);
        await retire(oldTarget, oldDrafter);
      }
      await untilWorkers(coordinator, 1, 1);

      const client = clientOf(coordinator);
      expect((await client.collect(finished))[0].tokens).toEqual(answer.tokens);
      const { tokens: written } = await client.status(paused);
      const [resumed] = await today.client(coordinator).collect(paused);
      expect([resumed.tokens.length, resumed.engineChanged]).toEqual([200, true]);
      expect(resumed.tokens.slice(0, written)).toEqual(answer.tokens.slice(0, written));

      const plain = await client.generate({ ...request, drafter: 'none' });
      const edge = await outrider(['edge', ...flags, '--server', coordinator.address, '--lock-step', '--json'], {
        cwd,
      });
      expect(JSON.parse(edge.stdout).tokens, edge.stderr).toEqual(plain.tokens);
    },
  );

  it("leads today's shards, and its own shards refuse a native leader", async () => {
    const shards = await Promise.all(
      [ROOT, cwd].map((folder) => listening(start(['shard', '--model', model, '--port', 0], { cwd: folder }))),
    );
    stoppers.push(...shards.map((shard) => shard.stop));
    const [ours, theirs] = shards.map(
      ({ stderr }) => JSON.parse(stderr.split('\n').find((line) => line.includes('listening on'))).address,
    );
    const own = [...flags, '--model', model, '--threads', 1, '--draft', 'none', '--shards'];
    expect((await generateJson([...own, ours], { cwd }))[0].tokens).toHaveLength(200);
    expect((await outrider(['generate', ...own, theirs])).stderr).toContain('it is of another release than its leader');
  });
});
