import { invalid } from '../../errors.js';
import { FairShare, type SlotRequest } from './fair-share.js';
import { yieldsTo } from './placement.js';
import type { PlacementRequest } from './placement-request.js';
import type { WorkerLink } from './worker-link.js';
import type { WorkerPool } from './worker-pool.js';

/** A sequence's place on a target. Its holder frees it, once. */
export interface BatchSlot {
  readonly target: WorkerLink;
  /** To be called once the target counts the sequence in its own status. */
  arrived(): void;
  free(): void;
}

interface Entry extends SlotRequest {
  readonly need: PlacementRequest;
  grant(target: WorkerLink): void;
  refuse(error: unknown): void;
}

/** Gives this coordinator's sequences their places on the pool's targets, in the order that `FairShare` sets. */
export class SequenceScheduler {
  private readonly share = new FairShare<Entry>();
  private ringing = false;

  constructor(private readonly pool: WorkerPool) {
    pool.changed.listen(() => this.fill());
  }

  /** How many more sequences could start now. */
  get room(): number {
    return Math.max(0, this.pool.freePlaces - this.share.waiting.size);
  }

  /** The claimant that should be served first. */
  first<Each extends SlotRequest>(claimants: Iterable<Each>): Each | undefined {
    return this.share.first(claimants);
  }

  /** Whether a queued request should start now: there is room, a target would make it, or it would be next in line. */
  admits(claimant: SlotRequest): boolean {
    if (this.room > 0) return true;
    const waiting = [...this.share.waiting];
    const next = this.first(waiting);
    if (next && this.share.goesBefore(claimant, next)) return true;
    const { owner } = claimant;
    return (
      waiting.every((entry) => entry.owner !== owner) && this.pool.targets.some((target) => yieldsTo(target, owner))
    );
  }

  /** Waits for a target with room. */
  place(claimant: SlotRequest, need: PlacementRequest, signal: AbortSignal): Promise<BatchSlot> {
    return new Promise((resolve, reject) => {
      signal.throwIfAborted();
      const leave = () => entry.refuse(signal.reason);
      const entry: Entry = {
        ...claimant,
        need,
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

  /** A request's completions come and go together, and one look at the line does for all of them. */
  private ringSoon(): void {
    if (this.ringing) return;
    this.ringing = true;
    queueMicrotask(() => {
      this.ringing = false;
      this.pool.changed.ring();
    });
  }

  private occupy(entry: Entry, target: WorkerLink): BatchSlot {
    this.share.start(entry);
    target.incoming.add(entry.need);
    target.placed++;
    const arrived = () => {
      if (target.incoming.delete(entry.need)) this.ringSoon();
    };
    const free = () => {
      this.share.remove(entry);
      target.placed--;
      arrived();
      this.ringSoon();
    };
    return { target, arrived, free };
  }

  /** A key whose next sequence must wait does not hold up the others, for which a target may make room. */
  private fill(): void {
    let line = [...this.share.waiting];
    for (let entry = this.first(line); entry; entry = this.first(line)) {
      const { owner, need } = entry;
      const { capacityTokens } = this.pool;
      const target = this.pool.targetFor(need);
      if (target) entry.grant(target);
      else if (need.maxLength > capacityTokens)
        entry.refuse(
          invalid(`the request may reach ${need.maxLength} tokens, and the KV cache holds ${capacityTokens}`),
        );
      else line = line.filter((other) => other.owner !== owner);
      line = line.filter((other) => other !== entry);
    }
  }
}
