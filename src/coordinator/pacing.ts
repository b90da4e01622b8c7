// A coordinator has one thread for all its callers. A piece of work that takes milliseconds is harmless, but a thousand
// that become ready together would run back to back. So each waits for a turn of the event loop to itself.
import { setImmediate as nextIteration } from 'node:timers/promises';
import { FairSemaphore } from '../services/fair-semaphore.js';

/** A flood of connections delays a turn by no more than this. */
const MAX_DELAY_MS = 200;

const eventLoop = new FairSemaphore(1);
let connections = 0;

/**
 * Node.js accepts one connection each time round its loop. With a turn in each, a health check behind a burst of
 * connections would wait for seconds. So a server reports each one here, and turns wait while they keep coming.
 */
export function noteConnection(): void {
  connections++;
}

async function endTurn(release: () => void): Promise<void> {
  const start = performance.now();
  let seen: number;
  do {
    seen = connections;
    await nextIteration();
  } while (connections !== seen && performance.now() - start < MAX_DELAY_MS);
  release();
}

/** Resolves when it is this key's turn, which lasts until the caller next waits. Sockets are served between turns. */
export async function takeTurn(owner: string): Promise<void> {
  void endTurn(await eventLoop.acquire(owner));
}
