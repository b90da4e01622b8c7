// A coordinator has one thread for all its callers. A piece of work that takes milliseconds is harmless, but a thousand
// that become ready together would run back to back. So each waits for a turn of the event loop to itself.
import { FairSemaphore } from '../services/fair-semaphore.js';

const eventLoop = new FairSemaphore(1);

/** Resolves when it is this key's turn, which lasts until the caller next waits. Sockets are served between turns. */
export async function takeTurn(owner: string): Promise<void> {
  setImmediate(await eventLoop.acquire(owner));
}
