import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it } from 'vitest';
import { randomLlama } from '../../support/checkpoints.js';
import { metric, untilMetric, untilWorkers, useCluster } from '../../support/cluster.js';
import { randomTokens } from '../../support/random.js';
import { freePort } from '../../support/redis.js';

/** A job whose lock was not renewed would have gone to another coordinator by now. */
const OUTLASTS_A_LOCK_MS = 7000;
/** Attention over this many tokens takes one thread minutes. */
const PROMPT_TOKENS = 120_000;

const { cluster } = await useCluster(randomLlama({ context: PROMPT_TOKENS + 100, hidden: 64, heads: 8 }));

it('stays alive through a prefill that outlasts a lock, runs it once, and frees it if the client leaves', async () => {
  const port = await freePort();
  const [first, second] = await Promise.all([
    cluster.coordinator(),
    cluster.coordinator(),
    cluster.target('--port', port),
  ]);
  for (const coordinator of [first, second]) await untilWorkers(coordinator, 1, 0);
  const leave = new AbortController();
  const outcome = cluster
    .client(first)
    .generate({ promptTokens: randomTokens(PROMPT_TOKENS, 300, 1) }, { signal: leave.signal })
    .catch((error) => error);
  await untilMetric(first, 'worker_sequences', 1);
  for (const end = performance.now() + OUTLASTS_A_LOCK_MS; performance.now() < end; await sleep(300)) {
    for (const url of [first.url, `http://127.0.0.1:${port}`]) expect((await fetch(`${url}/readyz`)).status).toBe(200);
  }
  leave.abort();
  expect((await outcome).code).toBe('CANCELLED');
  await untilMetric(first, 'worker_sequences', 0);
  const dequeued = await Promise.all(
    [first, second].map((server) => metric(server, 'request_queue_time_seconds_count')),
  );
  expect(dequeued[0] + dequeued[1]).toBe(1);
  expect(first.stderr + second.stderr).not.toContain('"level":40');
});
