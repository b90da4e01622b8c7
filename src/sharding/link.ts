// What passes between a group's first shard, its leader, and each of the others.

import { setImmediate } from 'node:timers/promises';
import type { Failure } from '../errors.js';
import type { Row } from '../runtime/kv-cache.js';

/** Caches go by the leader's numbers for them. */
export type CacheChange =
  | readonly ['move', cache: number, from: number, to: number]
  | readonly ['fork', cache: number, copy: number, slots: number, maxSlots: number]
  | readonly ['trim', cache: number, slots: number];

/** From the leader. One with no entries is a heartbeat, and is answered with a report. */
export interface ShardCommand {
  readonly changes: readonly CacheChange[];
  readonly entries: readonly { readonly cache: number; readonly maxSlots: number; readonly rows: readonly Row[] }[];
}

export interface ShardReport {
  readonly weightBytes: number;
  readonly cacheBytes: number;
  readonly peakCacheBytes: number;
  /** Of its process. */
  readonly peakMemoryBytes: number;
}

export type ShardMessage = Float32Array | { order: ShardCommand } | { report: ShardReport } | { failure: Failure };

/** One end of a connection that keeps its order. */
export interface ShardLink {
  /** Says whom it leads to. */
  readonly name: string;
  /** How long a wait on it should poll before it sleeps. Waking costs more than most waits last. */
  readonly spinMs: number;
  /** The caller may change the values afterwards. */
  send(message: ShardMessage): void;
  /** `onEnd` is called once, with the cause. */
  listen(onMessage: (message: ShardMessage) => void, onEnd: (cause: string) => void): void;
  close(): void;
}

/** For shards that take turns in one thread. */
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

  constructor(private readonly spinMs: number) {}

  put(item: T): void {
    this.queue.push(item);
    this.wake();
  }

  fail(failure: Error): void {
    this.failure ??= failure;
    this.wake();
  }

  /** Undefined if nothing comes in time. Throws once it has failed. */
  async take(patienceMs: number): Promise<T | undefined> {
    const waiting = () => this.queue.length === 0 && !this.failure;
    for (const until = performance.now() + this.spinMs; waiting() && performance.now() < until; ) await setImmediate();
    if (waiting()) {
      let timer: NodeJS.Timeout | undefined;
      await new Promise<void>((resolve) => {
        this.wake = resolve;
        if (patienceMs < Infinity) timer = setTimeout(resolve, patienceMs);
      });
      clearTimeout(timer);
      // If it was this process that stalled, the message may be in the socket already.
      if (waiting()) await setImmediate();
    }
    if (this.failure) throw this.failure;
    return this.queue.shift();
  }
}
