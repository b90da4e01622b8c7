// A shard other than the first. It runs the leader's passes on its own slice, and does to its caches what the leader
// did.

import { failureOf, OutriderError } from '../errors.js';
import type { Collective, ShardRank } from '../runtime/collective.js';
import type { KvCache } from '../runtime/kv-cache.js';
import type { Model } from '../runtime/model.js';
import { addInto } from './leader.js';
import { type CacheChange, Inbox, type ShardLink, type ShardMessage, type ShardReport } from './link.js';

function reportOn({ weights, caches }: Model, { channel }: ShardLink): ShardReport {
  const peakMemoryBytes = process.resourceUsage().maxRSS * 1024;
  return {
    weightBytes: weights.manifest.bytes,
    cacheBytes: caches.bytes,
    peakCacheBytes: caches.peakBytes,
    peakMemoryBytes,
    sharesMemory: channel !== undefined,
  };
}

export class ShardFollower implements Collective {
  private readonly inbox: Inbox<ShardMessage>;
  private readonly caches = new Map<number, KvCache>();

  constructor(
    private readonly link: ShardLink,
    private readonly shard: ShardRank,
  ) {
    this.inbox = new Inbox(link);
    link.listen(
      (message) => this.inbox.put(message),
      (cause) => this.inbox.fail(new OutriderError('UNAVAILABLE', `${link.name} was lost: ${cause}`)),
    );
  }

  /**
   * Runs until the link ends or something fails, and resolves with the cause. `model` must have this follower as its
   * group.
   */
  async serve(model: Model): Promise<string> {
    try {
      this.link.send({ report: reportOn(model, this.link) });
      for (;;) {
        const message = (await this.inbox.take(Infinity))!;
        if (!('order' in message)) throw new Error('the leader sent values outside a pass');
        const { changes, entries } = message.order;
        for (const change of changes) this.apply(change);
        for (const { cache, maxSlots } of entries)
          if (!this.caches.has(cache)) this.caches.set(cache, model.newCache(maxSlots));
        if (entries.length === 0) this.link.send({ report: reportOn(model, this.link) });
        else await model.pass(entries.map(({ cache, rows }) => ({ cache: this.caches.get(cache)!, rows })));
      }
    } catch (error) {
      this.link.send({ failure: failureOf(error) });
      return failureOf(error).message;
    } finally {
      this.link.close();
      for (const cache of this.caches.values()) cache.free();
    }
  }

  begin(): void {}

  end(): void {}

  async allReduce(values: Float32Array): Promise<void> {
    this.link.send(values);
    const answer = await this.inbox.takeValues(Infinity);
    if (!(answer instanceof Float32Array) || answer.length !== values.length)
      throw new Error('the leader is out of step with this shard');
    if (this.shard.rank === this.shard.count - 1) addInto(values, answer);
    else values.set(answer);
  }

  async gather(values: Float32Array): Promise<Float32Array> {
    this.link.send(values);
    return new Float32Array();
  }

  /**
   * Repeats a change that the leader made to a cache. A cache that no pass has used is unknown here, and is skipped.
   */
  private apply(change: CacheChange): void {
    const cache = this.caches.get(change[1]);
    if (!cache) return;
    if (change[0] === 'move') cache.move([[change[2], change[3]]]);
    else if (change[0] === 'fork') this.caches.set(change[2], cache.fork(change[3], change[4]));
    else cache.trim(change[2]);
    if (change[0] === 'trim' && change[2] === 0) this.caches.delete(change[1]);
  }
}
