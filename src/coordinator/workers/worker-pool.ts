import { invalid } from '../../errors.js';
import { Bell } from '../../services/async.js';
import type { ClusterCredentials } from '../../services/credentials.js';
import type { Log } from '../../services/telemetry/log.js';
import { arithmeticAt, choose, type Need, roomOf } from './placement.js';
import { WorkerLink } from './worker-link.js';

/** The workers that a coordinator knows, however it learnt of them. The caller closes it. */
export class WorkerPool {
  /** Rings at every report, and when a worker is lost. */
  readonly changed = new Bell();
  /** Every drafter that has been on offer, so that a draft worker's restart refuses no request. */
  readonly drafters = new Set<string>();
  private readonly links = new Map<string, WorkerLink>();
  /** Sequences that are waiting for a target, oldest first. */
  private readonly line = new Set<Need>();
  private lastComplaint = '';
  private closed = false;

  constructor(
    private readonly credentials: ClusterCredentials,
    private readonly log: Log,
    /** What its draft workers are asked to follow. */
    readonly schedule = 'auto',
  ) {}

  /** Those that are reporting. */
  get workers(): WorkerLink[] {
    return [...this.links.values()].filter(({ status }) => status);
  }

  /** Those that take new sequences. */
  get targets(): WorkerLink[] {
    return this.workers.filter(({ status }) => status!.target && !status!.draining);
  }

  /** How many more sequences could start now. */
  get room(): number {
    return Math.max(0, this.targets.reduce((sum, worker) => sum + roomOf(worker), 0) - this.line.size);
  }

  /** The longest sequence that some target has the KV memory for; Infinity while there is no target. */
  get capacityTokens(): number {
    return Math.max(0, ...this.targets.map(({ status }) => status!.target!.capacityTokens)) || Infinity;
  }

  /** Connects to a worker, unless it is connected already. */
  add(address: string): WorkerLink {
    const known = this.links.get(address);
    if (known) return known;
    let seen: { draining: boolean } | undefined;
    const link: WorkerLink = new WorkerLink(address, this.credentials, () => {
      const { draining, drafters, target } = link.status!;
      if (!seen) this.log.event?.('worker joined', { worker: address, kind: target ? 'target' : 'draft' });
      seen = { draining };
      for (const name of drafters) this.drafters.add(name);
      this.changed.ring();
    });
    this.links.set(address, link);
    void link.lost.then((cause) => {
      this.links.delete(address);
      this.changed.ring();
      if (seen?.draining) this.log.event?.('worker left', { worker: address });
      else this.complain(`${seen ? 'lost' : 'cannot use'} the worker at ${address}: ${cause}`);
    });
    return link;
  }

  /** Waits its turn for a target with room. The need stays in that target's `incoming` until the caller removes it. */
  async place(need: Need, signal: AbortSignal): Promise<WorkerLink> {
    this.line.add(need);
    try {
      const pick = () => (this.line.values().next().value === need ? this.targetFor(need) : undefined);
      for (;;) {
        await this.changed.until(() => pick() !== undefined || need.maxLength > this.capacityTokens, { signal });
        signal.throwIfAborted();
        if (need.maxLength > this.capacityTokens)
          throw invalid(
            `the request may reach ${need.maxLength} tokens, and the KV cache holds ${this.capacityTokens}`,
          );
        const target = pick();
        target?.incoming.add(need);
        if (target) return target;
      }
    } finally {
      this.line.delete(need);
      this.changed.ring();
    }
  }

  /** The least busy draft worker that has this drafter, or any for `auto`. */
  drafter(name: string): WorkerLink | undefined {
    return this.workers
      .filter(({ status }) => !status!.draining && status!.drafters.some((own) => name === 'auto' || own === name))
      .sort((a, b) => a.client.drafting - b.client.drafting || a.status!.sequences - b.status!.sequences)[0];
  }

  close(): void {
    this.closed = true;
    for (const link of this.links.values()) link.drop('the coordinator is stopping');
  }

  /** A text does not move to other arithmetic while a worker that may have its own has yet to report. */
  private targetFor(need: Need): WorkerLink | undefined {
    const target = choose(this.targets, need);
    const moves = target && need.arithmetic && arithmeticAt(target) !== need.arithmetic;
    return moves && this.workers.length < this.links.size ? undefined : target;
  }

  /** A worker that cannot be reached is tried at every heartbeat, and reported once. */
  private complain(message: string): void {
    const gist = message.replace(/\(\d{4}-.*/, '');
    if (!this.closed && gist !== this.lastComplaint) this.log.warn(gist.trim());
    this.lastComplaint = gist;
  }
}
