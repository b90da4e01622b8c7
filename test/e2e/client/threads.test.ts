import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { expect, it } from 'vitest';
import { tinyModel } from '../../support/models.js';
import { useServer } from '../../support/server.js';

const THREAD = `
const { parentPort, workerData } = require('node:worker_threads');
import(workerData.library).then(async ({ OutriderClient }) => {
  const client = new OutriderClient(workerData.address);
  const { tokens } = await client.generate({ prompt: 'the', seed: 1, maxTokens: 9, ignoreEos: true });
  client.close();
  parentPort.postMessage({ tokens, heavy: Object.keys(require.cache).filter((file) => /onnxruntime|ioredis|fastify/.test(file)) });
});`;

const server = useServer(['--model', await tinyModel('llama'), '--draft', 'none']);

it('works in two threads at once, and loads no model runtime or server there', async () => {
  const workerData = {
    library: new URL('../../../dist/client/index.js', import.meta.url).href,
    address: server.address,
  };
  const threads = [0, 1].map(() => new Worker(THREAD, { eval: true, workerData }));
  const [[first], [second]] = await Promise.all(threads.map((thread) => once(thread, 'message')));
  expect(first).toEqual(second);
  expect(first).toMatchObject({ tokens: { length: 9 }, heavy: [] });
});
