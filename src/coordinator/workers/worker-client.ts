import type { ClientDuplexStream } from '@grpc/grpc-js';
import { readStream, unary } from '../../services/grpc/calls.js';
import type {
  DecodeRequest,
  DecodeResponse,
  DescribeDrafterResponse,
  DescribeResponse,
  DraftRequest,
  ExchangeRequest,
  ExchangeResponse,
  FetchRequest,
  FetchResponse,
  ListDraftersResponse,
} from '../../services/grpc/messages.js';
import { v1 } from '../../services/grpc/protos.js';
import { dialArguments, metadataOf } from '../../services/grpc/security.js';
import type { ClusterCredentials } from '../../services/network/credentials.js';
import type { TraceCarrier } from '../../services/telemetry/tracing.js';

const DESCRIBE_TIMEOUT_MS = 10_000;

/** A connection to one worker of either role. The caller closes it. */
export class WorkerClient {
  /** How many of our sequences it is drafting for. */
  drafting = 0;
  private readonly worker;
  private readonly target;
  private readonly drafter;
  private readonly channel;
  private readonly downloads;
  private readonly secret: string | undefined;

  constructor(
    readonly address: string,
    credentials: ClusterCredentials,
  ) {
    const [channel, options] = dialArguments(credentials);
    this.worker = new v1.WorkerService(address, channel, options);
    const shared = { channelOverride: this.worker.getChannel() };
    this.target = new v1.TargetWorkerService(address, channel, shared);
    this.drafter = new v1.DraftWorkerService(address, channel, shared);
    this.channel = new v1.TokenChannelService(address, channel, shared);
    this.downloads = new v1.DrafterService(address, channel, shared);
    this.secret = credentials.secret;
  }

  describe(): Promise<DescribeResponse> {
    const deadline = Date.now() + DESCRIBE_TIMEOUT_MS;
    return unary((done) => this.worker.Describe({}, metadataOf(this.secret), { deadline }, done));
  }

  async *watch(signal: AbortSignal): AsyncGenerator<DescribeResponse> {
    for await (const { status } of readStream(this.worker.Watch({}, metadataOf(this.secret)), signal)) yield status!;
  }

  decode(request: DecodeRequest, trace: TraceCarrier, signal: AbortSignal): AsyncGenerator<DecodeResponse> {
    return readStream(this.target.Decode(request, metadataOf(this.secret, trace)), signal);
  }

  async draft(request: DraftRequest, trace: TraceCarrier, signal: AbortSignal): Promise<void> {
    this.drafting++;
    const metadata = metadataOf(this.secret, trace);
    await unary<object>((done) => this.drafter.Draft(request, metadata, done), signal).finally(() => this.drafting--);
  }

  /** A stream of a target's token channel. The caller cancels it. */
  exchange(): ClientDuplexStream<ExchangeRequest, ExchangeResponse> {
    return this.channel.Exchange(metadataOf(this.secret));
  }

  listDrafters(): Promise<ListDraftersResponse> {
    const deadline = Date.now() + DESCRIBE_TIMEOUT_MS;
    return unary((done) => this.downloads.ListDrafters({}, metadataOf(this.secret), { deadline }, done));
  }

  describeDrafter(name: string): Promise<DescribeDrafterResponse> {
    return unary((done) => this.downloads.DescribeDrafter({ name }, metadataOf(this.secret), done));
  }

  fetch(request: FetchRequest, signal: AbortSignal): AsyncGenerator<FetchResponse> {
    return readStream(this.downloads.Fetch(request, metadataOf(this.secret)), signal);
  }

  close(): void {
    this.worker.close();
  }
}
