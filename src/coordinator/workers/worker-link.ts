import { failureOf, OutriderError } from '../../errors.js';
import type { DescribeResponse } from '../../services/grpc/messages.js';
import type { ClusterCredentials } from '../../services/network/credentials.js';
import type { PlacementRequest } from './placement-request.js';
import { WorkerClient } from './worker-client.js';

/** A frozen process accepts connections, and then says nothing. */
const FIRST_WORD_MS = 10_000;

/** A worker, for as long as it keeps reporting. */
export class WorkerLink {
  readonly client: WorkerClient;
  /** Undefined before its first report, and once it is lost. */
  status: DescribeResponse | undefined;
  /** The hashes of its cached prefixes. */
  prefixes = new Set<number>();
  /** Sequences that are on their way to it, and not yet in its status. */
  readonly incoming = new Set<PlacementRequest>();
  /** How many of this coordinator's sequences it has, or has on their way. */
  placed = 0;
  /** Resolves with the cause. */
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
    const timer = setTimeout(() => this.drop('it does not answer'), FIRST_WORD_MS);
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
