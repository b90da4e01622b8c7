import { PREFIX_BLOCK } from '../decoding/prefixes.js';
import { invalid } from '../errors.js';
import type { KvLimits } from '../model/runner-spec.js';
import { GROWTH_SLOTS } from '../model/runtime/kv-cache.js';
import type { Model } from '../model/runtime/model.js';
import type { TargetStatus } from '../services/grpc/messages.js';
import { bestSource, overlap, PrefixCache } from './prefix-cache.js';
import type { TargetSequence } from './target-sequence.js';

/** Slots left free for each running sequence's growth and drafts, so that one just started is not preempted at once. */
const HEADROOM = 2 * GROWTH_SLOTS;
const MAX_SLOTS = 2 ** 31;

const slotsOf = (sequences: readonly TargetSequence[]) => sequences.reduce((sum, { slots }) => sum + slots, 0);
const wholeSteps = (slots: number) => Math.floor(slots / GROWTH_SLOTS) * GROWTH_SLOTS;

/** Holds KV memory under its cap. Cached prefixes give way first; then new sequences wait, and the newest is preempted. */
export class KvBudget {
  /** A sequence is waiting for memory. */
  short = false;
  private preemptions = 0;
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

  /** Of these sequences, oldest first, the ones that run in the next pass. Each has the memory for it. */
  arrange(sequences: readonly TargetSequence[]): TargetSequence[] {
    const running = sequences.filter(({ running }) => running);
    while (slotsOf(running) > this.capacity) {
      running.pop()!.preempt();
      this.preemptions++;
    }
    this.short = false;
    for (const sequence of sequences) {
      if (sequence.running || running.length === this.model.shape.sequences) continue;
      const left = this.capacity - slotsOf(running) - sequence.slots;
      this.short ||= running.length > 0 && left < HEADROOM * (running.length + 1);
      if (this.short) break;
      if (this.start(sequence, running, left)) running.push(sequence);
    }

    const free = this.capacity - slotsOf(running);
    this.prefixes.shrinkTo(free - HEADROOM * running.length);
    const forDrafts = wholeSteps((free - this.prefixes.slots) / running.length);
    for (const { cache, slots } of running) cache.slotLimit = slots + forDrafts;
    return running;
  }

  /** Takes over the cache of a sequence that has ended. */
  retire(sequence: TargetSequence): void {
    this.prefixes.add(sequence);
  }

  status(sequences: readonly TargetSequence[]): Omit<TargetStatus, 'precision' | 'maxBatch' | 'calibrated'> {
    const texts = this.limits.prefixCache > 0 ? [...sequences, ...this.prefixes.texts] : [];
    return {
      capacityTokens: this.capacity,
      usedTokens: slotsOf(sequences.filter(({ running }) => running)),
      shortOfMemory: this.short,
      preemptions: this.preemptions,
      prefixes: [...new Set(texts.flatMap(({ hashes }) => hashes))],
    };
  }

  /** It holds back while another sequence is still reading a prefix that they share. */
  private start(sequence: TargetSequence, running: readonly TargetSequence[], slotsLeft: number): boolean {
    this.prefixes.favour(sequence);
    this.prefixes.shrinkTo(slotsLeft);
    const others = this.limits.prefixCache > 0 ? running : [];
    const { source, length } = bestSource(sequence, [...others, ...this.prefixes.texts]);
    if (others.some((other) => overlap(sequence, other) >= length + PREFIX_BLOCK)) return false;
    sequence.start(source?.cache, length);
    return true;
  }
}
