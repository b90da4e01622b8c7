// The leader is a model's first shard. It tells the others what to run, and every sum goes through it. The last shard
// is sent the sum of the rest without being waited for, and adds its own. So with two shards an all-reduce costs the
// time of one message, not two.

import { OutriderError } from '../errors.js';
import type { Collective } from '../runtime/collective.js';
import type { CacheObserver, KvCache, PassInput } from '../runtime/kv-cache.js';
import { type CacheChange, Inbox, type ShardLink, type ShardReport } from './link.js';

const HEARTBEAT_MS = 1000;
/** A shard has failed if it is silent for `ms`, plus `factor` times the leader's own time for the same work. */
const TIMEOUT = { ms: 4000, factor: 10 };

export function addInto(sum: Float32Array, values: Float32Array): void {
  for (let i = 0; i < sum.length; i++) sum[i]! += values[i]!;
}

/** The leader's record of one of the other shards. */
interface Follower {
  readonly link: ShardLink;
  readonly inbox: Inbox<Float32Array>;
  report?: ShardReport;
  /** The heartbeats since the shard last sent anything. */
  unanswered: number;
}

export class ShardLeader implements Collective, CacheObserver {
  readonly observer = this;
  /** Rejects when a shard is lost, after which the group is of no use. */
  readonly failed: Promise<never>;
  private readonly followers: Follower[];
  private readonly numbers = new WeakMap<KvCache, number>();
  private readonly heartbeat = setInterval(() => this.sendHeartbeat(), HEARTBEAT_MS).unref();
  private reject: (error: Error) => void = () => {};
  private changes: CacheChange[] = [];
  private nextNumber = 0;
  /** When the leader began its current stretch of a pass, from `performance.now()`. It is undefined between passes. */
  private workingSince: number | undefined;

  /** `links` lead to the other shards, by rank. */
  constructor(links: readonly ShardLink[]) {
    this.failed = new Promise((_, reject) => {
      this.reject = reject;
    });
    this.failed.catch(() => {});
    this.followers = links.map((link) => ({ link, inbox: new Inbox(link), unanswered: 0 }));
    for (const follower of this.followers) {
      follower.link.listen(
        (message) => {
          follower.unanswered = 0;
          if (message instanceof Float32Array) follower.inbox.put(message);
          else if ('report' in message) follower.report = message.report;
          else if ('failure' in message) this.lose(follower, message.failure.message);
        },
        (cause) => this.lose(follower, cause),
      );
    }
  }

  /** The latest report from each of the other shards, by rank. */
  get reports(): ShardReport[] {
    return this.followers.flatMap(({ report }) => report ?? []);
  }

  begin(inputs: readonly PassInput[]): void {
    // The others are still in any pass that the leader gave up, and would add this pass's values to its sums.
    const [first] = this.followers;
    if (first && this.workingSince !== undefined) throw this.lose(first, 'it was left in an unfinished pass');
    this.sendCommand(inputs);
    this.workingSince = performance.now();
  }

  async allReduce(values: Float32Array): Promise<void> {
    const others = this.followers.slice(0, -1);
    const last = this.followers.at(-1);
    if (!last) return;
    const timeoutMs = this.timeoutMs();
    for (const follower of others) addInto(values, await this.take(follower, timeoutMs));
    last.link.send(values);
    addInto(values, await this.take(last, timeoutMs));
    for (const { link } of others) link.send(values);
    this.workingSince = performance.now();
  }

  async gather(values: Float32Array, rows: number): Promise<Float32Array> {
    const parts = [values];
    const timeoutMs = this.timeoutMs();
    for (const follower of this.followers) parts.push(await this.take(follower, timeoutMs));
    const joined = new Float32Array(parts.reduce((sum, { length }) => sum + length, 0));
    for (let row = 0, at = 0; row < rows; row++) {
      for (const part of parts) {
        const width = part.length / rows;
        joined.set(part.subarray(row * width, (row + 1) * width), at);
        at += width;
      }
    }
    return joined;
  }

  end(): void {
    this.workingSince = undefined;
  }

  moved(cache: KvCache, from: number, to: number): void {
    this.changes.push(['move', this.numberOf(cache), from, to]);
  }

  forked(cache: KvCache, copy: KvCache, slots: number): void {
    this.changes.push(['fork', this.numberOf(cache), this.numberOf(copy), slots, copy.shape.maxSlots]);
  }

  trimmed(cache: KvCache, slots: number): void {
    this.changes.push(['trim', this.numberOf(cache), slots]);
  }

  close(): void {
    this.reject = () => {};
    clearInterval(this.heartbeat);
    for (const { link } of this.followers) link.close();
  }

  private sendCommand(inputs: readonly PassInput[]): void {
    const numbered = inputs.map(({ cache, rows }) => ({
      cache: this.numberOf(cache),
      maxSlots: cache.shape.maxSlots,
      rows,
    }));
    for (const { link } of this.followers) link.send({ order: { changes: this.changes, entries: numbered } });
    this.changes = [];
  }

  private sendHeartbeat(): void {
    if (this.workingSince !== undefined) return;
    for (const follower of this.followers)
      if (++follower.unanswered * HEARTBEAT_MS > TIMEOUT.ms) this.lose(follower, 'it stopped answering');
    this.sendCommand([]);
  }

  private timeoutMs(): number {
    return TIMEOUT.ms + TIMEOUT.factor * (performance.now() - this.workingSince!);
  }

  private async take(follower: Follower, timeoutMs: number): Promise<Float32Array> {
    const values = await follower.inbox.takeValues(timeoutMs);
    if (!values) throw this.lose(follower, 'it stopped answering');
    follower.unanswered = 0;
    return values;
  }

  private lose({ link }: Follower, cause: string): Error {
    const error = new OutriderError('UNAVAILABLE', `${link.name} was lost: ${cause}`);
    this.reject(error);
    for (const { inbox } of this.followers) inbox.fail(error);
    this.close();
    return error;
  }

  private numberOf(cache: KvCache): number {
    if (!this.numbers.has(cache)) this.numbers.set(cache, this.nextNumber++);
    return this.numbers.get(cache)!;
  }
}
