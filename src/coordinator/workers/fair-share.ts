// The order in which sequences get slots in the targets' batches. API keys share the slots equally. Within a key a
// better priority goes first, and requests of one priority again share equally, so a request for many completions does
// not hold up the ones behind it.
import { Tally } from '../../concurrency/tally.js';

/** Identifies a sequence, or a queued request, that wants a batch slot. */
export interface SlotRequest {
  /** The `ownerTag` of its API key. */
  readonly owner: string;
  readonly priority: number;
  /** The id of its request. */
  readonly request: string;
  /**
   * Whether it was running on a target that failed. It then goes before its equals, since its client is part way
   * through an answer.
   */
  readonly interrupted?: boolean;
}

/** Knows which sequences wait and which run, and so who is next. It does no I/O. */
export class FairShare<Entry extends SlotRequest> {
  /** The entries that wait for a batch slot, oldest first. */
  readonly waiting = new Set<Entry>();
  private readonly running = new Set<Entry>();
  private readonly runningByOwner = new Tally();
  private readonly runningByRequest = new Tally();
  /** For each key, the value of `starts` when it last got a batch slot. */
  private readonly lastStart = new Map<string, number>();
  private starts = 0;

  /** Returns the one that should be served first. Of equals it is the earliest. */
  first<Each extends SlotRequest>(slotRequests: Iterable<Each>): Each | undefined {
    let best: Each | undefined;
    for (const each of slotRequests) if (!best || this.goesBefore(each, best)) best = each;
    return best;
  }

  goesBefore(a: SlotRequest, b: SlotRequest): boolean {
    const difference = (tally: Tally, field: 'owner' | 'request') => tally.of(a[field]) - tally.of(b[field]);
    const lastStartOf = ({ owner }: SlotRequest) => this.lastStart.get(owner) ?? 0;
    const order =
      difference(this.runningByOwner, 'owner') ||
      lastStartOf(a) - lastStartOf(b) ||
      a.priority - b.priority ||
      difference(this.runningByRequest, 'request') ||
      Number(b.interrupted ?? false) - Number(a.interrupted ?? false);
    return order < 0;
  }

  start(entry: Entry): void {
    this.waiting.delete(entry);
    this.running.add(entry);
    this.count(entry, 1);
    this.lastStart.set(entry.owner, ++this.starts);
  }

  /** Forgets an entry, whether it is waiting or running. */
  remove(entry: Entry): void {
    this.waiting.delete(entry);
    if (this.running.delete(entry)) this.count(entry, -1);
  }

  private count({ owner, request }: Entry, change: number): void {
    this.runningByOwner.add(owner, change);
    this.runningByRequest.add(request, change);
  }
}
