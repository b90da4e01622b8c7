/** Stops waiting when the signal aborts. The work itself goes on. */
export function abortable<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener('abort', abort);
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}

/** Whether the work ends in time. It goes on if not. After a stall of this process, waiting input is read first. */
export function endsWithin(work: Promise<unknown>, ms: number): Promise<boolean> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => setImmediate(resolve, false), ms);
    void work.then(() => resolve(true), reject).finally(() => clearTimeout(timer));
  });
}

/** Wakes whoever waits for something to change. */
export class Notifier {
  private readonly waiters = new Set<() => void>();

  readonly ring = (): void => {
    for (const wake of [...this.waiters]) wake();
  };

  /** Calls the listener at every ring from now on, before any later waiter is woken. */
  listen(listener: () => void): void {
    this.waiters.add(listener);
  }

  /** Checks at once and at each ring. Resolves with false if the time runs out or the signal aborts first. */
  until(holds: () => boolean, { ms, signal }: { ms?: number; signal?: AbortSignal } = {}): Promise<boolean> {
    if (signal?.aborted) return Promise.resolve(false);
    if (holds()) return Promise.resolve(true);
    return new Promise((resolve) => {
      const end = (result: boolean) => {
        this.waiters.delete(wake);
        clearTimeout(timer);
        signal?.removeEventListener('abort', giveUp);
        resolve(result);
      };
      const wake = () => holds() && end(true);
      const giveUp = () => end(false);
      const timer = ms === undefined ? undefined : setTimeout(giveUp, ms);
      signal?.addEventListener('abort', giveUp);
      this.waiters.add(wake);
    });
  }
}
