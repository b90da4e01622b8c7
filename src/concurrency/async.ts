/** Waits for `work`, but rejects as soon as the signal aborts. The work itself goes on. */
export function abortable<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener('abort', abort);
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}

/**
 * Resolves with whether `work` ends within `ms`. The work goes on if it does not. After a stall of this process, input
 * that is already waiting is read before the time counts as up.
 */
export function endsWithin(work: Promise<unknown>, ms: number): Promise<boolean> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => setImmediate(resolve, false), ms);
    void work.then(() => resolve(true), reject).finally(() => clearTimeout(timer));
  });
}

/** A condition variable: callers wait with `until` for a condition to hold, and whoever changes it notifies them. */
export class Notifier {
  private readonly waiters = new Set<() => void>();

  readonly notify = (): void => {
    for (const wake of [...this.waiters]) wake();
  };

  /** Calls the listener at every notification from now on, before any later waiter is woken. */
  listen(listener: () => void): void {
    this.waiters.add(listener);
  }

  /**
   * Resolves with true once `holds` does, which is checked now and at each notification. Resolves with false if the
   * time runs out or the signal aborts first.
   */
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
