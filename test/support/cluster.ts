// A cluster's roles as processes of the built command.
import { OutriderClient } from 'outrider';
import { expect } from 'vitest';
import { listening, start, until } from './processes.js';

/** With a tree of one node, each token takes 20 ms. */
export const SLOW_DRAFTER = 'test/support/slow-drafter.mjs';

export class Cluster {
  started = [];
  clients = [];

  /** `cwd` is the checkout whose build runs the roles; this one by default. */
  constructor(redisUrl, model, flags = [], env = {}, cwd = undefined) {
    Object.assign(this, { common: ['--redis', redisUrl, '--model', model, ...flags], env, cwd });
  }

  role(name, flags) {
    const run = start([name, ...this.common, ...flags], { env: this.env, cwd: this.cwd });
    this.started.push(run);
    return run;
  }

  coordinator = (...flags) =>
    listening(this.role('coordinator', ['--port', 0, '--grpc-port', 0, '--tree-size', 1, ...flags]));
  target = (...flags) => listening(this.role('target-worker', ['--threads', 1, ...flags]));
  drafter = (...flags) => listening(this.role('draft-worker', ['--threads', 1, '--draft', SLOW_DRAFTER, ...flags]));

  client(coordinators, options) {
    this.clients.push(
      new OutriderClient(
        [coordinators].flat().map(({ address }) => address),
        options,
      ),
    );
    return this.clients.at(-1);
  }

  async stop() {
    for (const client of this.clients.splice(0)) client.close();
    for (const { child } of this.started) child.kill('SIGKILL');
    await Promise.all(this.started.splice(0).map(({ ended }) => ended));
  }
}

/** The sum of a metric's samples whose labels include this text. */
export async function metric(server, name, label = '', headers = {}) {
  const response = await fetch(`${server.url}/metrics`, { headers });
  expect(response.status).toBe(200);
  return (await response.text())
    .split('\n')
    .filter((line) => line.startsWith(`outrider_${name}{`) && line.includes(label))
    .reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);
}

export const untilMetric = (server, name, value, label) =>
  until(async () => (await metric(server, name, label)) === value);

export async function untilWorkers(coordinator, targets, drafters) {
  await untilMetric(coordinator, 'num_workers', targets, '"target"');
  await untilMetric(coordinator, 'num_workers', drafters, '"draft"');
}

/** Reads a stream to its end, and calls `disturb` once, when it has some tokens but not all. */
export async function disturbed(stream, disturb) {
  const result = { tokens: [], text: '' };
  let done;
  for await (const { tokens, text, outcome, requestId } of stream) {
    result.tokens.push(...tokens);
    result.text += text;
    if (result.tokens.length > 5 && !outcome) done ??= Promise.resolve(disturb(requestId));
  }
  expect(done).toBeDefined();
  await done;
  return result;
}

/** Starts a request, leaves it after its first tokens, and returns its id once it is paused. */
export async function pausedRequest(client, request) {
  const stream = client.stream(request);
  const { requestId } = (await stream.next()).value;
  await stream.return();
  await until(async () => (await client.status(requestId)).state === 'paused');
  return requestId;
}
