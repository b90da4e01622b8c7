// Real workers and a real Redis. Workers are killed, frozen and added in the middle of a stream.
import { afterAll, expect, it } from 'vitest';
import {
  busyOne,
  disturbed,
  metric,
  SLOW_DRAFTER,
  untilMetric,
  untilWorkers,
  useCluster,
  whileHeld,
} from '../../support/cluster.js';
import { closeEdges, disturbedEdge, edgeTo } from '../../support/edge.js';
import { longModel } from '../../support/models.js';
import { until } from '../../support/processes.js';
import { randomTokens } from '../../support/random.js';
import { expectUndisturbed, plainTokens, REQUEST } from './undisturbed.js';

const { cluster } = await useCluster(await longModel(30_000));
afterAll(closeEdges);

it('goes on without a frozen draft worker and then forgets it, and moves from a killed one to another', async () => {
  const { coordinator, drafters, client } = await cluster.ensure();
  const [frozen] = drafters;
  await expectUndisturbed(client, () => frozen.child.kill('SIGSTOP'));
  const others = await Promise.all([cluster.drafter(), cluster.drafter()]);
  await until(() => coordinator.stderr.includes(`lost the worker at ${frozen.address}`));
  await untilWorkers(coordinator, 1, 2);

  // The target decodes alone until the other drafter joins in, so the text must be long enough to outlast that.
  const tokens = [];
  let killed;
  for await (const chunk of client.stream({ ...REQUEST, maxTokens: 29_000 })) {
    tokens.push(...chunk.tokens);
    if (tokens.length < 10) continue;
    killed ??= await busyOne(coordinator, others);
    killed.child.kill('SIGKILL');
    const heir = others.find((other) => other !== killed);
    if (await metric(coordinator, 'worker_sequences', `"${heir.address}"`)) break;
    expect(chunk.outcome).toBeUndefined();
  }
  expect(tokens).toEqual(await plainTokens(client, tokens.length));
});

it('sends a prompt to the target that has its prefix', async () => {
  const { client } = await cluster.ensure({ targets: 2 });
  const prompts = [1, 2].map((seed) => randomTokens(600, 300, seed));
  const ask = (promptTokens) => client.generate({ promptTokens, maxTokens: 12, ignoreEos: true });
  await Promise.all(prompts.map(ask));
  for (const prompt of [...prompts, ...prompts.toReversed()]) expect((await ask(prompt)).cachedTokens).toBe(599);
});

it('serves an edge client through the loss of its target, and then of its coordinator', async () => {
  const { coordinators, targets, client } = await cluster.ensure({ coordinators: 2, targets: 2 });
  const [first, second] = coordinators;
  const expected = await plainTokens(client);
  const edge = await edgeTo([first.address, second.address], { draft: SLOW_DRAFTER });
  const request = { ...REQUEST, lockStep: true, offline: 'wait', treeSize: 1 };
  const killTarget = async () => (await busyOne(first, targets)).child.kill('SIGKILL');
  // The first loss has moved it to the second coordinator.
  for (const disturb of [killTarget, () => second.child.kill('SIGKILL')]) {
    const { tokens, stats } = await whileHeld((release) =>
      disturbedEdge(edge, request, () => Promise.resolve(disturb()).finally(release)),
    );
    expect(tokens).toEqual(expected);
    // The figures are those of the last attempt, which began after the first few tokens.
    expect(stats.drafted).toSatisfy((last) => last > 0 && last < REQUEST.maxTokens - 5);
  }
});

it('takes a structured answer up on another target, in the middle of its grammar', async () => {
  const { coordinator, targets, client } = await cluster.ensure({ targets: 2 });
  const request = {
    ...REQUEST,
    ignoreEos: false,
    maxTokens: 200,
    structuredOutput: { regex: '(\\([a-z]{2}=\\d\\)){10}' },
  };
  const expected = await client.generate({ ...request, drafter: 'none' });
  const failovers = await metric(coordinator, 'failovers_total');
  const kill = async () => (await busyOne(coordinator, targets)).child.kill('SIGKILL');
  expect((await disturbed(client.stream({ ...request, treeSize: 1 }), kill)).tokens).toEqual(expected.tokens);
  expect(expected.text).toMatch(/^(\([a-z]{2}=\d\)){10}$/);
  expect(await metric(coordinator, 'failovers_total')).toBe(failovers + 1);
});

it('moves a sequence from a target that is killed or frozen, or waits for one, and gives a new one traffic', async () => {
  const { coordinator, targets, client } = await cluster.ensure({ targets: 2 });
  const expected = await plainTokens(client);
  const counts = () =>
    Promise.all(['failovers_total', 'generation_tokens_total'].map((name) => metric(coordinator, name)));
  const [failovers, generated] = await counts();
  const stream = (disturb) => disturbed(client.stream(REQUEST), disturb);

  const afterKill = await stream(async () => (await busyOne(coordinator, targets)).child.kill('SIGKILL'));
  const survivor = targets.find(({ child }) => !child.killed);
  let added;
  const afterFreeze = await stream(async () => {
    survivor.child.kill('SIGSTOP');
    added = await cluster.target();
  });
  expect([afterKill.tokens, afterFreeze.tokens]).toEqual([expected, expected]);
  expect(await counts()).toEqual([failovers + 2, generated + 2 * REQUEST.maxTokens]);

  survivor.child.kill('SIGCONT');
  await untilWorkers(coordinator, 2, 1);
  await untilMetric(coordinator, 'worker_sequences', 0);
  await whileHeld(async (release) => {
    const both = client.generateAll({ ...REQUEST, n: 2 });
    for (const { address } of [survivor, added]) await untilMetric(coordinator, 'worker_sequences', 1, `"${address}"`);
    release();
    expect((await both)[0].tokens).toEqual(expected);
  });
});
