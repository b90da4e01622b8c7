import { failureOf, OutriderError } from '../../errors.js';
import type { DescribeResponse } from '../../services/grpc/messages.js';
import type { ClusterCredentials } from '../../services/network/credentials.js';
import type { PlacementRequest } from './placement-request.js';
import { WorkerClient } from './worker-client.js';

/** How long a worker may take to send its first status. A frozen process accepts connections, and then says nothing. */
const FIRST_STATUS_MS = 10_000;

/**
 * The coordinator's view of one worker: a connection, and the worker's latest status. A link that is lost is never used
 * again.
 */
export class WorkerLink {
  readonly client: WorkerClient;
  /** The worker's latest status. It is undefined before the first report, and once the link is lost. */
  status: DescribeResponse | undefined;
  /** The hashes of the prefixes that the worker has cached. */
  prefixes = new Set<number>();
  /** The sequences that are on their way to the worker, and not yet in its status. */
  readonly incoming = new Set<PlacementRequest>();
  /** How many of this coordinator's sequences are on the worker, or on their way to it. */
  placed = 0;
  /** Resolves, with the cause in words, once the link is lost. */
  readonly lost: Promise<string>;
  private readonly dropped = new AbortController();

  constructor(
    readonly address: string,
    credentials: ClusterCredentials,
    private readonly changed: () => void,
  ) {
    this.client = new WorkerClient(address, credentials);
    this.lost = this.watch();
  }

  drop(cause: string): void {
    this.status = undefined;
    this.dropped.abort(new OutriderError('UNAVAILABLE', cause));
  }

  private async watch(): Promise<string> {
    const { signal } = this.dropped;
    const timer = setTimeout(() => this.drop('it does not answer'), FIRST_STATUS_MS);
    try {
      for await (const status of this.client.watch(signal)) {
        signal.throwIfAborted();
        clearTimeout(timer);
        this.status = status;
        this.prefixes = new Set(status.target?.prefixes);
        this.changed();
      }
      return 'it has stopped';
    } catch (error) {
      return failureOf(signal.aborted ? signal.reason : error).message;
    } finally {
      clearTimeout(timer);
      this.status = undefined;
      this.client.close();
    }
  }
}
