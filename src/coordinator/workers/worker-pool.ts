import { Notifier } from '../../concurrency/async.js';
import type { ClusterCredentials } from '../../services/network/credentials.js';
import type { Log } from '../../services/telemetry/log.js';
import { arithmeticAt, choose, roomOf } from './placement.js';
import type { PlacementRequest } from './placement-request.js';
import { StallMonitor } from './stall-monitor.js';
import { WorkerLink } from './worker-link.js';

/** The workers that a coordinator knows, however it learnt of them. The caller closes it. */
export class WorkerPool {
  /** Notified at every status report, when a worker is lost, and when sequences come and go. */
  readonly changed = new Notifier();
  /** Every drafter that any worker has ever reported, so that no request is refused while a draft worker restarts. */
  readonly drafters = new Set<string>();
  private readonly links = new Map<string, WorkerLink>();
  /** Tells whether a worker's silence may be our own fault. */
  readonly stalls: StallMonitor;
  private lastWarning = '';
  private closed = false;

  constructor(
    private readonly credentials: ClusterCredentials,
    private readonly log: Log,
    /** The schedule that the draft workers are asked to follow. */
    readonly schedule = 'auto',
  ) {
    this.stalls = new StallMonitor(log);
  }

  /** The workers that are reporting their status. */
  get workers(): WorkerLink[] {
    return [...this.links.values()].filter(({ status }) => status);
  }

  /** The target workers that take new sequences. */
  get targets(): WorkerLink[] {
    return this.workers.filter(({ status }) => status!.target && !status!.draining);
  }

  /** How many more sequences the targets would take. */
  get freeSlots(): number {
    return this.targets.reduce((sum, worker) => sum + roomOf(worker), 0);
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
      this.changed.notify();
    });
    this.links.set(address, link);
    void link.lost.then((cause) => {
      this.links.delete(address);
      this.changed.notify();
      if (seen?.draining) this.log.event?.('worker left', { worker: address });
      else this.warnOnce(`${seen ? 'lost' : 'cannot use'} the worker at ${address}: ${cause}`);
    });
    return link;
  }

  /** The least busy draft worker that has this drafter, or any for `auto`. */
  drafter(name: string): WorkerLink | undefined {
    return this.workers
      .filter(({ status }) => !status!.draining && status!.drafters.some((own) => name === 'auto' || own === name))
      .sort((a, b) => a.client.drafting - b.client.drafting || a.status!.sequences - b.status!.sequences)[0];
  }

  close(): void {
    this.closed = true;
    this.stalls.stop();
    for (const link of this.links.values()) link.drop('the coordinator is stopping');
  }

  /**
   * Chooses a sequence's target, or returns undefined if it must wait. A sequence does not move to another arithmetic
   * while some worker has yet to report its own.
   */
  targetFor(placement: PlacementRequest): WorkerLink | undefined {
    const target = choose(this.targets, placement);
    const moves = target && placement.arithmetic && arithmeticAt(target) !== placement.arithmetic;
    return moves && this.workers.length < this.links.size ? undefined : target;
  }

  /** A worker that cannot be reached is tried at every heartbeat, and reported once. */
  private warnOnce(message: string): void {
    const gist = message.replace(/\(\d{4}-.*/, '');
    if (!this.closed && gist !== this.lastWarning) this.log.warn(gist.trim());
    this.lastWarning = gist;
  }
}
