// Real coordinators and a real Redis. Coordinators are killed, frozen and replaced in the middle of a stream.
import { expect, it } from 'vitest';
import { metric, untilMetric, untilWorkers, useCluster } from '../../support/cluster.js';
import { longModel } from '../../support/models.js';
import { until } from '../../support/processes.js';
import { freePort } from '../../support/redis.js';
import { expectUndisturbed, plainTokens, REQUEST } from './undisturbed.js';

const { cluster } = await useCluster(await longModel());

it('resumes on another coordinator when one is killed, and again when that one is frozen', async () => {
  const { coordinator: first } = await cluster.ensure();
  const ports = [await freePort(), await freePort()];
  const client = cluster.client([first, ...ports.map((port) => ({ address: `127.0.0.1:${port}` }))]);
  let heirs;
  const takeOver = async (port) => {
    const heir = await cluster.coordinator('--grpc-port', port);
    await untilMetric(heir, 'num_requests_running', 1);
    return heir;
  };
  await expectUndisturbed(
    client,
    async (id) => {
      first.child.kill('SIGKILL');
      const second = await takeOver(ports[0]);
      // The second coordinator writes some of the text before it is frozen.
      const onlooker = cluster.client(second);
      const { tokens: before } = await onlooker.status(id);
      await until(async () => (await onlooker.status(id)).tokens > before + 3);
      second.child.kill('SIGSTOP');
      heirs = [second, await takeOver(ports[1])];
      // It wakes believing that the job is still its own.
      second.child.kill('SIGCONT');
    },
    100,
  );
  for (const coordinator of heirs) await untilMetric(coordinator, 'num_requests_running', 0);
});

it.each([
  ['lets a stream finish', 100],
  ['hands a stream on at the end of the drain', 0],
])('%s while every process gets SIGTERM in turn', async (_, drainSeconds) => {
  await cluster.stop();
  const startAll = (...coordinatorFlags) => {
    const drain = ['--drain-seconds', drainSeconds];
    return Promise.all([
      cluster.target(...drain),
      cluster.coordinator(...drain, ...coordinatorFlags),
      cluster.drafter(...drain),
    ]);
  };
  const leaving = await startAll();
  const [, oldCoordinator] = leaving;
  await untilWorkers(oldCoordinator, 1, 1);
  const port = await freePort();
  const client = cluster.client([oldCoordinator, { address: `127.0.0.1:${port}` }]);
  const start = await plainTokens(client, 5);

  const roll = async (_id, release) => {
    const [, next] = await startAll('--grpc-port', port);
    await untilWorkers(next, 2, 2);
    expect(await metric(oldCoordinator, 'num_requests_running')).toBe(1);
    const loggedBefore = oldCoordinator.stderr.length;
    for (const { child } of leaving) child.kill('SIGTERM');
    await until(() => leaving.every(({ stderr }) => stderr.includes('stopping')));
    expect((await client.generate({ ...REQUEST, maxTokens: 5 })).tokens).toEqual(start);
    if (drainSeconds > 0) release();
    for (const { ended } of leaving) expect((await ended).code).toBe(0);
    expect(oldCoordinator.stderr.slice(loggedBefore)).toContain(
      drainSeconds > 0 ? 'request delivered' : 'request left',
    );
  };
  await expectUndisturbed(client, roll, 120);
});
