// A thread that times a server's /healthz until it gets a message, and then sends the times back. On the thread that
// sends the load, it would time that thread's delays as well.
import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { parentPort, workerData } from 'node:worker_threads';

const PAUSE_MS = 20;

/** Each probe makes a new connection, as those of Kubernetes do. */
async function probeMs(url: string): Promise<number> {
  const start = performance.now();
  const [response] = (await once(get(`${url}/healthz`, { agent: false }), 'response')) as [IncomingMessage];
  await once(response.resume(), 'end');
  return response.statusCode === 200 ? performance.now() - start : Infinity;
}

let stopped = false;
parentPort!.once('message', () => {
  stopped = true;
});
const times: number[] = [];
do {
  times.push(await probeMs(workerData).catch(() => Infinity));
  await sleep(PAUSE_MS);
} while (!stopped);
parentPort!.postMessage(times);
