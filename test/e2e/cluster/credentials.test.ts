// How a cluster's processes know each other, and what a target does with a peer that misbehaves.
import * as grpc from '@grpc/grpc-js';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { v1 } from '../../../dist/services/grpc/protos.js';
import { metadataOf } from '../../../dist/services/grpc/security.js';
import { certificates } from '../../support/certificates.js';
import { Cluster, disturbed, untilWorkers } from '../../support/cluster.js';
import { longModel } from '../../support/models.js';
import { outrider, until } from '../../support/processes.js';
import { startRedis } from '../../support/redis.js';
import { plainTokens, REQUEST } from './undisturbed.js';

const model = await longModel();
const redis = await startRedis(['--requirepass', 'hunter2']);
afterAll(() => redis.kill());
const url = redis.url.replace('//', '//:hunter2@');

const tls = certificates();
const stranger = { ...certificates(), ca: tls.ca };
const mutual = ({ ca, cert, key }) => ['--cluster-ca', ca, '--cluster-cert', cert, '--cluster-key', key];

describe.each([
  ['secret', ['--cluster-secret', 'right'], ['--cluster-secret', 'wrong']],
  ['certificate', mutual(tls), mutual(stranger)],
])('a cluster with a %s', (name, right, wrong) => {
  const cluster = new Cluster(url, model, ['--cluster', name]);
  let target;
  let coordinator;
  beforeAll(async () => {
    [target, coordinator] = await Promise.all([
      cluster.target(...right),
      cluster.coordinator(...right),
      cluster.drafter(...right),
    ]);
    await untilWorkers(coordinator, 1, 1);
  });
  afterAll(() => cluster.stop());

  it("lets its members in, keeps others out, and never logs Redis's password", async () => {
    const outsider = await cluster.coordinator(...wrong);
    await until(() => outsider.stderr.includes('cannot use the worker'));
    expect(await (await fetch(`${outsider.url}/readyz`)).json()).toEqual({
      status: 'unready',
      reason: 'there is no target worker',
    });
    const { stats } = await cluster.client(coordinator).generate({ ...REQUEST, maxTokens: 12 });
    expect(stats.drafted).toBeGreaterThan(0);
    expect(cluster.started.map(({ stderr }) => stderr).join()).not.toContain('hunter2');
  });

  if (name !== 'secret') return;

  it('ends only the stream that sends a malformed tree, token or message, or the wrong secret', async () => {
    const channel = new v1.TokenChannelService(target.address, grpc.credentials.createInsecure());
    const same = (bytes) => bytes;
    const endOf = (message, secret = 'right') =>
      new Promise((resolve) => {
        const { path: method, requestSerialize } = v1.TokenChannelService.service.Exchange;
        const call = channel.makeBidiStreamRequest(method, same, same, metadataOf(secret));
        call.on('error', ({ code }) => resolve(grpc.status[code])).resume();
        call.write(Buffer.isBuffer(message) ? message : requestSerialize({ proposal: message }));
      });
    const client = cluster.client(coordinator);
    let codes;
    const { tokens } = await disturbed(client.stream(REQUEST), async () => {
      const trees = [
        { tokens: [300], parents: [-1] },
        { tokens: [1], parents: [0] },
        { tokens: new Array(65).fill(1), parents: new Array(65).fill(-1) },
      ];
      codes = await Promise.all([...trees.map((tree) => endOf(tree)), endOf(Buffer.of(255, 255)), endOf({}, 'wrong')]);
    });
    channel.close();
    expect(codes).toEqual([
      'INVALID_ARGUMENT',
      'INVALID_ARGUMENT',
      'INVALID_ARGUMENT',
      'INVALID_ARGUMENT',
      'UNAUTHENTICATED',
    ]);
    expect(tokens).toEqual(await plainTokens(client));
    expect(coordinator.stderr).not.toContain('"level":40');
  });
});

it('says why Redis cannot be used', async () => {
  const { code, stderr } = await outrider([
    'coordinator',
    '--model',
    model,
    '--redis',
    url.replace('hunter2', 'hunter3'),
  ]);
  expect([code, stderr]).toEqual([
    1,
    expect.stringMatching(/^outrider: cannot use Redis at 127.0.0.1:\d+: WRONGPASS[^\n]*\n$/),
  ]);
});
