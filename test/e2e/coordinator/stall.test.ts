import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it } from 'vitest';
import { disturbed, SLOW_DRAFTER } from '../../support/cluster.js';
import { longModel } from '../../support/models.js';
import { descendants } from '../../support/processes.js';
import { useServer } from '../../support/server.js';

/** Its workers ping every 5 s and give up after 5 more. */
const STALL_MS = 11_000;

const server = useServer(['--model', await longModel(), '--draft', SLOW_DRAFTER, '--tree-size', 1]);

it('keeps its workers and its texts when the coordinator is stopped for longer than they wait, and says why', async () => {
  const request = { prompt: 'the', seed: 1, maxTokens: 60, ignoreEos: true };
  const { tokens, text } = await server.grpc.generate({ ...request, drafter: 'none' });
  const workers = descendants(server.child.pid);
  const stall = async () => {
    server.child.kill('SIGSTOP');
    await sleep(STALL_MS);
    server.child.kill('SIGCONT');
  };
  expect(await disturbed(server.grpc.stream(request), stall)).toEqual({ tokens, text });
  await expect.poll(() => server.stderr.match(/connected to the \S+ again/g)?.length, { timeout: 30_000 }).toBe(2);
  expect((await server.grpc.generate({ ...request, maxTokens: 8 })).stats.drafted).toBeGreaterThan(0);
  expect(descendants(server.child.pid)).toEqual(workers);
  expect(server.stderr).toMatch(/the coordinator stalled for \d\d s/);
  expect(server.stderr).not.toContain('memory');
});
