import { invalid } from '../../errors.js';
import { FairShare, type SlotRequest } from './fair-share.js';
import { yieldsTo } from './placement.js';
import type { PlacementRequest } from './placement-request.js';
import type { WorkerLink } from './worker-link.js';
import type { WorkerPool } from './worker-pool.js';

/** A sequence's slot in a target's batch. Its holder frees it, once. */
export interface BatchSlot {
  readonly target: WorkerLink;
  /** To be called once the target counts the sequence in its own status. */
  arrived(): void;
  free(): void;
}

interface Entry extends SlotRequest {
  readonly placement: PlacementRequest;
  grant(target: WorkerLink): void;
  refuse(error: unknown): void;
}

/** Gives this coordinator's sequences their batch slots on the pool's targets, in the order that `FairShare` sets. */
export class SequenceScheduler {
  private readonly share = new FairShare<Entry>();
  private notifyQueued = false;

  constructor(private readonly pool: WorkerPool) {
    pool.changed.listen(() => this.fill());
  }

  /** How many more sequences could start now. */
  get room(): number {
    return Math.max(0, this.pool.freeSlots - this.share.waiting.size);
  }

  /** Returns the one that should be served first. */
  first<Each extends SlotRequest>(slotRequests: Iterable<Each>): Each | undefined {
    return this.share.first(slotRequests);
  }

  /**
   * Whether a queued request should start now: there is room, it would be next in line, or a target would preempt for
   * it.
   */
  admits(slotRequest: SlotRequest): boolean {
    if (this.room > 0) return true;
    const waiting = [...this.share.waiting];
    const next = this.first(waiting);
    if (next && this.share.goesBefore(slotRequest, next)) return true;
    const { owner } = slotRequest;
    return (
      waiting.every((entry) => entry.owner !== owner) && this.pool.targets.some((target) => yieldsTo(target, owner))
    );
  }

  /** Waits for a target with room. */
  place(slotRequest: SlotRequest, placement: PlacementRequest, signal: AbortSignal): Promise<BatchSlot> {
    return new Promise((resolve, reject) => {
      signal.throwIfAborted();
      const leave = () => entry.refuse(signal.reason);
      const entry: Entry = {
        ...slotRequest,
        placement,
        grant: (target) => {
          signal.removeEventListener('abort', leave);
          resolve(this.occupy(entry, target));
        },
        refuse: (error) => {
          signal.removeEventListener('abort', leave);
          this.share.remove(entry);
          reject(error);
          this.notifySoon();
        },
      };
      signal.addEventListener('abort', leave);
      this.share.waiting.add(entry);
      this.notifySoon();
    });
  }

  /**
   * Notifies the pool's waiters in a microtask. A request's completions come and go together, so one notification does
   * for all of them.
   */
  private notifySoon(): void {
    if (this.notifyQueued) return;
    this.notifyQueued = true;
    queueMicrotask(() => {
      this.notifyQueued = false;
      this.pool.changed.notify();
    });
  }

  private occupy(entry: Entry, target: WorkerLink): BatchSlot {
    this.share.start(entry);
    target.incoming.add(entry.placement);
    target.placed++;
    const arrived = () => {
      if (target.incoming.delete(entry.placement)) this.notifySoon();
    };
    const free = () => {
      this.share.remove(entry);
      target.placed--;
      arrived();
      this.notifySoon();
    };
    return { target, arrived, free };
  }

  /**
   * Gives batch slots to the waiting sequences. A key whose next sequence must wait does not hold up the other keys,
   * for which a target may make room.
   */
  private fill(): void {
    let line = [...this.share.waiting];
    for (let entry = this.first(line); entry; entry = this.first(line)) {
      const { owner, placement } = entry;
      const { capacityTokens } = this.pool;
      const target = this.pool.targetFor(placement);
      if (target) entry.grant(target);
      else if (placement.maxLength > capacityTokens)
        entry.refuse(
          invalid(`the request may reach ${placement.maxLength} tokens, and the KV cache holds ${capacityTokens}`),
        );
      else line = line.filter((other) => other.owner !== owner);
      line = line.filter((other) => other !== entry);
    }
  }
}
