import { Worker } from 'node:worker_threads';
import { type Failure, failureOf, OutriderError } from '../errors.js';
import { disableRuntimeTelemetry } from '../runtime/onnx/privacy.js';
import type { LoopEnvelope, LoopStatus, LoopThreadData } from './worker-loop.js';

/** The main thread's handle on a worker's loop thread. The other side is `runLoop`, in worker-loop.ts. */
export class LoopThread<In, Out> {
  /** Settles when the loop has loaded its models. */
  readonly ready: Promise<void>;
  /** Rejects if the loop fails, after which the worker is of no use. */
  readonly failed: Promise<never>;
  /** The loop's last reported status, kept here so that nobody has to wait for a pass to end to ask. */
  status: LoopStatus | undefined;
  onStatus: () => void = () => {};
  onMessage: (message: Out) => void = () => {};
  private readonly thread: Worker;

  constructor(entry: URL, settings: unknown) {
    const lastFlush = new Int32Array(new SharedArrayBuffer(4));
    const acknowledge = (flushId: number) => {
      Atomics.store(lastFlush, 0, flushId);
      Atomics.notify(lastFlush, 0);
    };
    disableRuntimeTelemetry();
    this.thread = new Worker(entry, { workerData: { settings, lastFlush } satisfies LoopThreadData<unknown> });
    this.failed = new Promise((_, reject) => {
      const fail = ({ code, message }: Failure) => reject(new OutriderError(code, message));
      this.thread.on('error', (error) => fail(failureOf(error)));
      this.thread.on('message', (envelope: LoopEnvelope<Out>) => {
        if ('failure' in envelope) return fail(envelope.failure);
        this.status = envelope.status ?? this.status;
        if (envelope.status) this.onStatus();
        for (const message of envelope.messages) this.onMessage(message);
        // HTTP/2 writes in the next iteration of the event loop, so the acknowledgement waits for the one after.
        const { flushId } = envelope;
        if (flushId) setImmediate(() => setImmediate(acknowledge, flushId));
      });
    });
    const answered = new Promise<void>((resolve) => this.thread.once('message', () => resolve()));
    this.ready = Promise.race([this.failed, answered]);
  }

  send(message: In): void {
    this.thread.postMessage(message);
  }
}
