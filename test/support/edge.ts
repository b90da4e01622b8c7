import { once } from 'node:events';
import net from 'node:net';
import { EdgeClient, SimulatedLink } from 'outrider/edge';

const closers = [];

/** Closes every client, link and proxy that this module has made. A file that makes any passes this to `afterAll`. */
export const closeEdges = () => Promise.all(closers.splice(0).map((close) => close()));

/** A client with a link of its own, if `network` is given. */
export async function edgeTo(address, { network, ...options } = {}) {
  const link = network && new SimulatedLink(network);
  const client = await EdgeClient.connect(address, { draftThreads: 1, link, ...options });
  closers.push(() => client.close().then(() => link?.close()));
  return Object.assign(client, { link });
}

/** A proxy that records what goes up. `alter` may change what comes down. */
export async function wiretap(address, alter = (chunk) => chunk) {
  const tap = { up: [], down: 0 };
  const server = net.createServer((near) => {
    const far = net.connect(Number(address.split(':')[1]), '127.0.0.1');
    near.on('data', (chunk) => tap.up.push(chunk)).pipe(far);
    far.on('data', (chunk) => {
      tap.down += chunk.length;
      near.write(alter(chunk));
    });
    for (const socket of [near, far]) socket.on('error', () => {}).on('close', () => [near.destroy(), far.destroy()]);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  closers.push(() => server.close());
  return Object.assign(tap, { address: `127.0.0.1:${server.address().port}` });
}

/** Calls `disturb` once, when the stream has some tokens. The completion comes with its chunks. */
export async function disturbedEdge(client, request, disturb, options = {}) {
  const chunks = [];
  let done = false;
  const onChunk = (chunk) => {
    chunks.push(chunk);
    if (!done && chunks.flatMap(({ tokens }) => tokens).length > 5) {
      done = true;
      disturb();
    }
    options.onChunk?.(chunk);
  };
  return { ...(await client.generate(request, { ...options, onChunk })), chunks };
}
