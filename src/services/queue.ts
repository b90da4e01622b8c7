import { OutriderError } from '../errors.js';

/** Where requests wait until the workers have room. */
export interface RequestQueue {
  /** Resolves at the request's turn, with a function that gives its place back. Rejects at once if the queue is full. */
  enter(signal: AbortSignal): Promise<() => void>;
}

/** First come, first served, within one coordinator. */
export class InProcessQueue implements RequestQueue {
  private running = 0;
  private readonly waiting = new Set<() => void>();

  constructor(
    private readonly places: number,
    private readonly depth: number,
  ) {}

  async enter(signal: AbortSignal): Promise<() => void> {
    signal.throwIfAborted();
    if (this.running < this.places) this.running++;
    else await this.wait(signal);
    return () => this.leave();
  }

  private wait(signal: AbortSignal): Promise<void> {
    if (this.waiting.size >= this.depth) {
      throw new OutriderError('RESOURCE_EXHAUSTED', `the queue is full: ${this.depth} requests are waiting`);
    }
    return new Promise((resolve, reject) => {
      this.waiting.add(resolve);
      signal.addEventListener('abort', () => this.waiting.delete(resolve) && reject(signal.reason), { once: true });
    });
  }

  private leave(): void {
    const [next] = this.waiting;
    if (next) {
      this.waiting.delete(next);
      next();
    } else {
      this.running--;
    }
  }
}
