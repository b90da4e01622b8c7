// Shares the coordinator's event loop fairly between API keys. A piece of work that takes milliseconds is harmless, but
// a thousand that become ready together would run back to back. So each first waits for a turn, which is the right to
// run until its next `await`. Keys get turns round-robin, and sockets are served between turns.
import { setImmediate as nextIteration } from 'node:timers/promises';
import { FairSemaphore } from '../concurrency/fair-semaphore.js';

/** Turns follow each other directly until they have taken this long. */
const SLICE_MS = 4;
/** A flood of connections delays a turn by no more than this. */
const MAX_DELAY_MS = 200;

const eventLoop = new FairSemaphore(1);
let connections = 0;
/** When the first turn in this iteration of the event loop began. It is undefined if there has been none. */
let sliceStart: number | undefined;

/**
 * Node.js accepts one connection each time round its loop. With a turn in each, a health check behind a burst of
 * connections would wait for seconds. So a server reports each one here, and turns wait while they keep coming.
 */
export function noteConnection(): void {
  connections++;
}

/**
 * Ends a turn, once its holder has gone as far as it can without waiting. If the time slice is used up, I/O goes first.
 */
async function endTurn(release: () => void): Promise<void> {
  const now = performance.now();
  if (sliceStart !== undefined && now - sliceStart >= SLICE_MS) {
    let seen: number;
    do {
      seen = connections;
      await nextIteration();
    } while (connections !== seen && performance.now() - now < MAX_DELAY_MS);
  }
  release();
}

/** Resolves when it is this key's turn, which lasts until the caller next waits. */
export async function takeTurn(owner: string): Promise<void> {
  const release = await eventLoop.acquire(owner);
  if (sliceStart === undefined) {
    sliceStart = performance.now();
    setImmediate(() => {
      sliceStart = undefined;
    });
  }
  // A tick that is queued from a promise's callback runs after all other such callbacks.
  process.nextTick(endTurn, release);
}

/**
 * Takes a turn for reading old pages of a log. These wait in their own line, so that the key's new requests are not
 * behind them.
 */
export function takeBacklogTurn(owner: string): Promise<void> {
  return takeTurn(`${owner} backlog`);
}
