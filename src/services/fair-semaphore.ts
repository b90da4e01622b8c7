/**
 * Lets a limited number of callers hold a place at once. Those that wait take turns by owner, so however many calls one
 * owner has waiting, another's next call is behind at most one of them.
 */
export class FairSemaphore {
  private total = 0;
  private readonly held = new Map<string, number>();
  /** The waiting calls of each owner, oldest first. The owner whose turn is next comes first. */
  private readonly waiting = new Map<string, Set<() => void>>();

  constructor(
    private readonly places: number,
    private readonly placesPerOwner = places,
  ) {}

  /** Resolves with a function that frees the place, and that may be called again. Rejects if the signal aborts first. */
  acquire(owner: string, signal?: AbortSignal): Promise<() => void> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const calls = this.waiting.get(owner) ?? new Set();
      const giveUp = () => {
        calls.delete(admit);
        if (calls.size === 0) this.waiting.delete(owner);
        reject(signal!.reason);
      };
      const admit = () => {
        signal?.removeEventListener('abort', giveUp);
        resolve(this.hold(owner));
      };
      signal?.addEventListener('abort', giveUp, { once: true });
      this.waiting.set(owner, calls.add(admit));
      this.admitWaiting();
    });
  }

  private hold(owner: string): () => void {
    this.count(owner, 1);
    let freed = false;
    return () => {
      if (freed) return;
      freed = true;
      this.count(owner, -1);
      this.admitWaiting();
    };
  }

  private count(owner: string, change: number): void {
    const held = (this.held.get(owner) ?? 0) + change;
    this.total += change;
    if (held > 0) this.held.set(owner, held);
    else this.held.delete(owner);
  }

  /** An owner that is served moves to the end of the map, where this same loop reaches it again. */
  private admitWaiting(): void {
    for (const [owner, calls] of this.waiting) {
      if (this.total === this.places) return;
      if (this.held.get(owner) === this.placesPerOwner) continue;
      const [admit] = calls;
      calls.delete(admit!);
      this.waiting.delete(owner);
      if (calls.size > 0) this.waiting.set(owner, calls);
      admit!();
    }
  }
}
