import { PREFIX_BLOCK } from '../../decoding/prefixes.js';
import { invalid } from '../../errors.js';
import { GROWTH_SLOTS } from '../../runtime/kv-cache.js';
import type { Model } from '../../runtime/model.js';
import type { KvLimits } from '../../runtime/runner-spec.js';
import type { TargetStatus } from '../../services/grpc/messages.js';
import { ownerTag } from '../../services/network/credentials.js';
import type { TargetSequence } from '../sequences/target-sequence.js';
import { countByKey, nextToPreempt, nextToStart } from './key-shares.js';
import { bestSource, type CachedText, overlap, PrefixCache } from './prefix-cache.js';

/** Slots left free for each running sequence's growth and drafts, so that one just started is not preempted at once. */
const HEADROOM = 2 * GROWTH_SLOTS;
const MAX_SLOTS = 2 ** 31;

/** Rounds down to the steps in which a cache grows. */
const wholeSteps = (slots: number) => Math.floor(slots / GROWTH_SLOTS) * GROWTH_SLOTS;

/** The slots that running sequences need and cached prefixes hold. A page that several of them share counts once. */
function slotsOf(sequences: readonly TargetSequence[], prefixes: Iterable<CachedText> = []): number {
  const holders = [...sequences, ...[...prefixes].map(({ cache }) => ({ cache, slots: cache.slots }))];
  const shared = holders.flatMap(({ cache }) => cache.sharedPages);
  const repeats = shared.length - new Set(shared).size;
  return holders.reduce((sum, { slots }) => sum + slots, 0) - repeats * GROWTH_SLOTS;
}

/**
 * Chooses the sequences that run, and holds their KV memory under its cap. Cached prefixes give way first; then new
 * sequences wait, and the newest of the API key with the most is preempted.
 */
export class KvBudget {
  /** Whether a sequence is waiting for memory. */
  short = false;
  private preemptions = 0;
  /** How many slots the cap on memory has room for. */
  private readonly capacity: number;
  private readonly prefixes: PrefixCache;

  constructor(
    private readonly model: Model,
    private readonly limits: KvLimits,
  ) {
    this.capacity = wholeSteps(Math.min(MAX_SLOTS, limits.kvCacheBytes / model.bytesPerToken));
    this.prefixes = new PrefixCache(limits.prefixCache);
  }

  /** Refuses a sequence that could not end even alone. */
  check({ mostSlots }: TargetSequence): void {
    if (mostSlots > this.capacity)
      throw invalid(`the sequence may reach ${mostSlots} tokens, and this worker's KV cache holds ${this.capacity}`);
  }

  /**
   * Starts and preempts sequences, and returns those that are running, each with the memory for a pass. `sequences`
   * must be oldest first.
   */
  arrange(sequences: readonly TargetSequence[]): TargetSequence[] {
    const running = sequences.filter(({ running }) => running);
    while (slotsOf(running) > this.capacity) this.preempt(nextToPreempt(running)!, running);
    this.short = false;
    const waiting = sequences.filter(({ running }) => !running);
    while (waiting.length > 0) {
      const sequence = nextToStart(waiting, running);
      if (!this.makeRoom(sequence, running)) break;
      waiting.splice(waiting.indexOf(sequence), 1);
      if (this.start(sequence, running)) running.push(sequence);
    }

    this.prefixes.evictWhile(() => this.freeSlots(running) < HEADROOM * running.length);
    const forDrafts = wholeSteps(this.freeSlots(running) / running.length);
    for (const { cache, slots } of running) cache.slotLimit = slots + forDrafts;
    return running;
  }

  /** Takes over the cache of a sequence that has ended. */
  retire(sequence: TargetSequence): void {
    this.prefixes.add(sequence);
  }

  status(
    sequences: readonly TargetSequence[],
  ): Omit<TargetStatus, 'precision' | 'engine' | 'arithmetic' | 'maxBatch' | 'calibrated'> {
    const texts = this.limits.prefixCache > 0 ? [...sequences, ...this.prefixes.texts] : [];
    const scopes = new Set(sequences.map(({ scope }) => scope));
    const counts = countByKey(sequences);
    return {
      capacityTokens: this.capacity,
      usedTokens: slotsOf(sequences.filter(({ running }) => running)),
      shortOfMemory: this.short,
      preemptions: this.preemptions,
      sequencesByKey: Object.fromEntries([...scopes].map((scope) => [ownerTag(scope), counts.of(scope)])),
      prefixes: [...new Set(texts.flatMap(({ hashes }) => hashes))],
    };
  }

  /**
   * Preempts sequences of keys that have more than their share, until this one has a place and memory. It returns false
   * if that is not enough.
   */
  private makeRoom(sequence: TargetSequence, running: TargetSequence[]): boolean {
    for (;;) {
      const isFull = running.length === this.model.maxSequences;
      const left = () => this.capacity - slotsOf(running) - sequence.slots + this.slotsShared(sequence, running);
      this.short = !isFull && running.length > 0 && left() < HEADROOM * (running.length + 1);
      if (!isFull && !this.short) return true;
      const victim = nextToPreempt(running, sequence);
      if (!victim) return false;
      // Only the victim's place is needed, so its cache can wait for it among the cached prefixes.
      if (isFull && this.model.capabilities.sharesPrefixes && victim.cache.length >= PREFIX_BLOCK) {
        const { scope, tokens, hashes, cache, mostSlots } = victim;
        this.prefixes.add({ scope, tokens, hashes, cache: cache.fork(cache.length, mostSlots) });
      }
      this.preempt(victim, running);
    }
  }

  private preempt(sequence: TargetSequence, running: TargetSequence[]): void {
    running.splice(running.indexOf(sequence), 1);
    sequence.preempt();
    this.preemptions++;
  }

  private freeSlots(running: readonly TargetSequence[]): number {
    return this.capacity - slotsOf(running, this.prefixes.texts);
  }

  /** A prompt that is to be scored must be run whole. */
  private mayReusePrefix({ promptScores }: TargetSequence): boolean {
    return this.limits.prefixCache > 0 && !promptScores;
  }

  /** The slots of a new sequence that would take no memory, since one of these texts has them already. */
  private slotsShared(sequence: TargetSequence, texts: readonly CachedText[]): number {
    const shares = this.model.capabilities.sharesPrefixes && this.mayReusePrefix(sequence);
    return shares ? wholeSteps(bestSource(sequence, texts).length) : 0;
  }

  /**
   * Starts a sequence from the longest cached prefix. It returns false, and does not start it, while another sequence
   * is still reading a longer prefix that they share.
   */
  private start(sequence: TargetSequence, running: readonly TargetSequence[]): boolean {
    this.prefixes.favour(sequence);
    this.prefixes.evictWhile(
      () => this.freeSlots(running) < sequence.slots - this.slotsShared(sequence, [...running, ...this.prefixes.texts]),
    );
    const reuses = this.mayReusePrefix(sequence);
    const others = reuses ? running : [];
    const { source, length } = bestSource(sequence, reuses ? [...running, ...this.prefixes.texts] : []);
    if (others.some((other) => overlap(sequence, other) >= length + PREFIX_BLOCK)) return false;
    sequence.start(source?.cache, length);
    return true;
  }
}
