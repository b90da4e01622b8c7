import { invalid } from '../../errors.js';
import { type Claimant, FairShare } from './fair-share.js';
import type { Need } from './placement.js';
import type { WorkerLink } from './worker-link.js';
import type { WorkerPool } from './worker-pool.js';

/** A target frees a preempted sequence's place only between passes, so no other is preempted for this long. */
const PREEMPTION_MS = 3000;

/** A sequence's place on a target. Its holder frees it. */
export interface Place {
  readonly target: WorkerLink;
  /** Aborts when another key's sequence is to have the place. The holder then stops, and asks again. */
  readonly preempted: AbortSignal;
  /** To be called once the target counts the sequence in its own status. */
  arrived(): void;
  free(): void;
}

interface Entry extends Claimant {
  readonly need: Need;
  readonly preemption: AbortController;
  grant(target: WorkerLink): void;
  refuse(error: unknown): void;
}

/** Gives this coordinator's sequences their places on the pool's targets, in the order that `FairShare` sets. */
export class SequenceScheduler {
  private readonly share = new FairShare<Entry>();
  private preemptedAt = -Infinity;

  constructor(private readonly pool: WorkerPool) {
    pool.changed.listen(() => this.fill());
  }

  /** How many more sequences could start now. */
  get room(): number {
    return Math.max(0, this.pool.freePlaces - this.share.waiting.size);
  }

  /** Whether it has sequences that a queued request might go before. */
  get busy(): boolean {
    return this.share.running.size + this.share.waiting.size > 0;
  }

  /** The claimant that should be served first. */
  first<Each extends Claimant>(claimants: Iterable<Each>): Each | undefined {
    return this.share.first(claimants);
  }

  /** Whether a queued request should start now: there is room, or it would be the next to get a place. */
  admits(claimant: Claimant): boolean {
    if (this.room > 0) return true;
    const { next } = this.share;
    return next ? this.share.goesBefore(claimant, next) : this.share.victimFor(claimant) !== undefined;
  }

  /** Waits for a target with room. */
  place(claimant: Claimant, need: Need, signal: AbortSignal): Promise<Place> {
    return new Promise((resolve, reject) => {
      signal.throwIfAborted();
      const leave = () => entry.refuse(signal.reason);
      const entry: Entry = {
        ...claimant,
        need,
        preemption: new AbortController(),
        grant: (target) => {
          signal.removeEventListener('abort', leave);
          resolve(this.occupy(entry, target));
        },
        refuse: (error) => {
          signal.removeEventListener('abort', leave);
          this.share.remove(entry);
          reject(error);
          this.ringSoon();
        },
      };
      signal.addEventListener('abort', leave);
      this.share.waiting.add(entry);
      this.ringSoon();
    });
  }

  private ringing = false;

  /** A request's completions come and go together, and one look at the line does for all of them. */
  private ringSoon(): void {
    if (this.ringing) return;
    this.ringing = true;
    queueMicrotask(() => {
      this.ringing = false;
      this.pool.changed.ring();
    });
  }

  private occupy(entry: Entry, target: WorkerLink): Place {
    this.share.start(entry);
    target.incoming.add(entry.need);
    const arrived = () => {
      if (target.incoming.delete(entry.need)) this.ringSoon();
    };
    const free = () => {
      this.share.remove(entry);
      arrived();
      this.ringSoon();
    };
    return { target, preempted: entry.preemption.signal, arrived, free };
  }

  private fill(): void {
    for (let entry = this.share.next; entry; entry = this.share.next) {
      const { maxLength } = entry.need;
      const { capacityTokens } = this.pool;
      if (maxLength > capacityTokens) {
        entry.refuse(invalid(`the request may reach ${maxLength} tokens, and the KV cache holds ${capacityTokens}`));
        continue;
      }
      const target = this.pool.targetFor(entry.need);
      if (!target) {
        this.preemptFor(entry);
        return;
      }
      this.preemptedAt = -Infinity;
      entry.grant(target);
    }
  }

  private preemptFor(entry: Entry): void {
    // Sequences on a draining target free no place that another could take.
    if (this.pool.targets.length === 0 || performance.now() - this.preemptedAt < PREEMPTION_MS) return;
    const victim = this.share.victimFor(entry);
    if (!victim) return;
    this.preemptedAt = performance.now();
    victim.preemption.abort();
  }
}
