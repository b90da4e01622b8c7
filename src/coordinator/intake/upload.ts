// Caps the memory of requests that have arrived, or are arriving, and have not been prepared yet. What does not fit
// stays in its socket, where the client feels the back-pressure.

import { FairSemaphore } from '../../concurrency/fair-semaphore.js';
import { OutriderError } from '../../errors.js';
import { MEDIUM_BYTES, SMALL_BYTES } from './intake.js';

/** How long a request may wait for room in the budget. */
const WAIT_SECONDS = 30;
/** How long a client may take to send its request. */
export const UPLOAD_SECONDS = 60;

/**
 * The memory that uploads may take. Each semaphore has a limit for all keys together, and a limit for one key. Medium
 * requests have their own, so that they never wait for large ones.
 */
export class UploadBudget {
  readonly mediumBytes = new FairSemaphore(32e6, 8e6);
  readonly largeBytes = new FairSemaphore(32e6, 8e6);
  /** Counts the requests that are being read and have not said how large they are. */
  readonly unsized = new FairSemaphore(16, 4);
}

/** A request's bytes, and its share of the budget. The call outlives the need for both, so they are dropped early. */
export class Upload {
  bytes: Buffer = Buffer.alloc(0);
  private release = () => {};

  /** `clientGone` aborts when the call ends, which drops the upload. */
  constructor(
    private readonly budget: UploadBudget,
    private readonly owner: string,
    private readonly clientGone: AbortSignal,
  ) {
    clientGone.addEventListener('abort', () => this.drop());
  }

  /** Waits for room for this many bytes, or for an unknown number. The new reservation replaces any earlier one. */
  async reserve(size: number | undefined): Promise<void> {
    const { mediumBytes, largeBytes, unsized } = this.budget;
    const semaphore = size === undefined ? unsized : size > MEDIUM_BYTES ? largeBytes : mediumBytes;
    const release = (size ?? Infinity) <= SMALL_BYTES ? () => {} : await this.acquire(semaphore, size);
    this.release();
    this.release = release;
    if (this.clientGone.aborted) this.drop();
  }

  /** Runs `use` on the bytes, and then drops them. */
  async consume<T>(use: (bytes: Buffer) => Promise<T>): Promise<T> {
    try {
      return await use(this.bytes);
    } finally {
      this.drop();
    }
  }

  drop(): void {
    this.bytes = Buffer.alloc(0);
    this.release();
  }

  private async acquire(semaphore: FairSemaphore, amount: number | undefined): Promise<() => void> {
    this.clientGone.throwIfAborted();
    const waiting = new AbortController();
    const message = `the request has waited ${WAIT_SECONDS} s for memory, behind other large ones`;
    const details = { reason: 'too_many_uploads', retryAfterSeconds: 1 };
    const timeOut = () => waiting.abort(new OutriderError('RESOURCE_EXHAUSTED', message, details));
    const timer = setTimeout(timeOut, 1000 * WAIT_SECONDS);
    this.clientGone.addEventListener('abort', () => waiting.abort(this.clientGone.reason));
    return semaphore.acquire(this.owner, waiting.signal, amount).finally(() => clearTimeout(timer));
  }
}
