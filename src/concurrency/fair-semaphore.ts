import { Tally } from './tally.js';

/**
 * A semaphore over an amount of something, such as threads or bytes, that serves its waiters round-robin by owner.
 * However many calls one owner has waiting, another owner's next call is behind at most one of them.
 */
export class FairSemaphore {
  private readonly held = new Tally();
  /** The waiting calls of each owner, oldest first. The owner whose turn is next comes first. */
  private readonly waiting = new Map<string, Set<() => void>>();

  /** A call is let in while what is held is under both limits, so its own amount may take that past them. */
  constructor(
    private readonly limit: number,
    private readonly limitPerOwner = limit,
  ) {}

  /**
   * Waits for the amount, and resolves with a function that releases it and is safe to call twice. Rejects if the
   * signal aborts first.
   */
  acquire(owner: string, signal?: AbortSignal, amount = 1): Promise<() => void> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const waiters = this.waiting.get(owner) ?? new Set();
      const giveUp = () => {
        waiters.delete(waiter);
        if (waiters.size === 0) this.waiting.delete(owner);
        reject(signal!.reason);
      };
      const waiter = () => {
        signal?.removeEventListener('abort', giveUp);
        resolve(this.hold(owner, amount));
      };
      signal?.addEventListener('abort', giveUp, { once: true });
      this.waiting.set(owner, waiters.add(waiter));
      this.admitWaiting();
    });
  }

  private hold(owner: string, amount: number): () => void {
    const giveBack = this.held.hold(owner, amount);
    return () => {
      giveBack();
      this.admitWaiting();
    };
  }

  /** An owner that is served moves to the end of the map, where this same loop reaches it again. */
  private admitWaiting(): void {
    for (const [owner, waiters] of this.waiting) {
      if (this.held.total >= this.limit) return;
      if (this.held.of(owner) >= this.limitPerOwner) continue;
      const [admit] = waiters;
      waiters.delete(admit!);
      this.waiting.delete(owner);
      if (waiters.size > 0) this.waiting.set(owner, waiters);
      admit!();
    }
  }
}
