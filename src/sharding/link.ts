// The messages between a leader and each of its other shards, and the links that carry them. Shards of different
// releases talk to each other, so the messages' field names must not change.

import { setImmediate } from 'node:timers/promises';
import type { Failure } from '../errors.js';
import type { Row } from '../runtime/kv-cache.js';
import type { SharedChannel } from './shared-channel.js';

/** The longest that a wait on shared memory sleeps before it lets the event loop look at the socket. */
const SLEEP_MS = 10;

/**
 * A change that the leader made to a KV cache, for the others to repeat. Caches go by the leader's numbers for them.
 */
export type CacheChange =
  | readonly ['move', cache: number, from: number, to: number]
  | readonly ['fork', cache: number, copy: number, slots: number, maxSlots: number]
  | readonly ['trim', cache: number, slots: number];

/**
 * The leader's command to apply `changes`, and then run a pass over `entries`, one for each sequence. A command with no
 * entries is a heartbeat, and is answered with a report.
 */
export interface ShardCommand {
  readonly changes: readonly CacheChange[];
  readonly entries: readonly { readonly cache: number; readonly maxSlots: number; readonly rows: readonly Row[] }[];
}

export interface ShardReport {
  readonly weightBytes: number;
  readonly cacheBytes: number;
  readonly peakCacheBytes: number;
  /** The peak resident memory of the shard's process. */
  readonly peakMemoryBytes: number;
  /** Whether the shard's values go through shared memory. Shards of older releases leave it out. */
  readonly sharesMemory?: boolean;
}

export type ShardMessage = Float32Array | { order: ShardCommand } | { report: ShardReport } | { failure: Failure };

/** One end of a connection that delivers messages in order. */
export interface ShardLink {
  /** What error messages call the other end, such as "shard 1". */
  readonly name: string;
  /** How long a wait for a message should poll before it sleeps. Waking costs more than most waits last. */
  readonly spinMs: number;
  /** The shared memory that values go through, if there is any. They are read with `Inbox.takeValues`. */
  readonly channel?: SharedChannel | undefined;
  /** Sends a message. Values are copied, so the caller may change them afterwards. */
  send(message: ShardMessage): void;
  /** Starts to deliver messages. `onEnd` is called once, with the cause, when the link ends. */
  listen(onMessage: (message: ShardMessage) => void, onEnd: (cause: string) => void): void;
  close(): void;
}

/** Returns the two ends of a link between shards that take turns in one thread. */
export function linkInMemory(name: string): [ShardLink, ShardLink] {
  const listeners: Parameters<ShardLink['listen']>[] = [];
  const end = (side: number): ShardLink => ({
    name,
    spinMs: 0,
    send: (message) => listeners[1 - side]?.[0](message instanceof Float32Array ? message.slice() : message),
    listen: (...callbacks) => {
      listeners[side] = callbacks;
    },
    close() {
      for (const callbacks of listeners.splice(0)) callbacks?.[1]('it was closed');
    },
  });
  return [end(0), end(1)];
}

/** Messages that have come and not been taken. One reader waits at a time. */
export class Inbox<T> {
  private readonly queue: T[] = [];
  private failure: Error | undefined;
  private wake = () => {};

  constructor(private readonly link: Pick<ShardLink, 'spinMs' | 'channel'>) {}

  put(item: T): void {
    this.queue.push(item);
    this.wake();
  }

  fail(failure: Error): void {
    this.failure ??= failure;
    this.wake();
  }

  /** Waits for the next message. Returns undefined if none comes in time, and throws once `fail` has been called. */
  async take(timeoutMs: number): Promise<T | undefined> {
    const waiting = () => this.queue.length === 0 && !this.failure;
    const until = performance.now() + this.link.spinMs;
    while (waiting() && performance.now() < until) await setImmediate();
    if (waiting()) {
      let timer: NodeJS.Timeout | undefined;
      await new Promise<void>((resolve) => {
        this.wake = resolve;
        if (timeoutMs < Infinity) timer = setTimeout(resolve, timeoutMs);
      });
      clearTimeout(timer);
      // If it was this process that stalled, the message may be in the socket already.
      if (waiting()) await setImmediate();
    }
    if (this.failure) throw this.failure;
    return this.queue.shift();
  }

  /** As `take`, when the next message should be values, which may come through shared memory. */
  async takeValues(timeoutMs: number): Promise<T | Float32Array | undefined> {
    const { channel } = this.link;
    if (!channel) return this.take(timeoutMs);
    const deadline = performance.now() + timeoutMs;
    for (let { spinMs } = this.link; !this.failure; spinMs = 0) {
      // The clock is read first, so that a stall of this process is not taken for the other's silence.
      const overdue = performance.now() > deadline;
      const values = channel.take(spinMs, SLEEP_MS);
      if (values === 'socket') return this.take(timeoutMs);
      if (values || overdue) return values;
      await setImmediate();
    }
    throw this.failure;
  }
}
