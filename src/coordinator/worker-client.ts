import { credentials } from '@grpc/grpc-js';
import { readStream, unary } from '../services/grpc/calls.js';
import type { DecodeRequest, DecodeResponse, DescribeResponse, DraftRequest } from '../services/grpc/messages.js';
import { INTERNAL_TRANSPORT, v1 } from '../services/grpc/protos.js';

const DESCRIBE_TIMEOUT_MS = 10_000;

/** A connection to one worker of either role. The caller closes it. */
export class WorkerClient {
  private readonly worker;
  private readonly target;
  private readonly drafter;

  constructor(readonly address: string) {
    const insecure = credentials.createInsecure();
    this.worker = new v1.WorkerService(address, insecure, INTERNAL_TRANSPORT);
    const shared = { channelOverride: this.worker.getChannel() };
    this.target = new v1.TargetWorkerService(address, insecure, shared);
    this.drafter = new v1.DraftWorkerService(address, insecure, shared);
  }

  describe(): Promise<DescribeResponse> {
    return unary((done) => this.worker.Describe({}, { deadline: Date.now() + DESCRIBE_TIMEOUT_MS }, done));
  }

  decode(request: DecodeRequest, signal: AbortSignal): AsyncGenerator<DecodeResponse> {
    return readStream(this.target.Decode(request), signal);
  }

  async draft(request: DraftRequest, signal: AbortSignal): Promise<void> {
    await unary<object>((done) => this.drafter.Draft(request, done), signal);
  }

  close(): void {
    this.worker.close();
  }
}

/** How a coordinator finds workers. */
export interface Workers {
  /** Waits for a target other than `failed`, which has just let a request down. */
  target(failed?: WorkerClient): Promise<WorkerClient>;
  /** Never waits: a request can do without. */
  drafter(): WorkerClient | undefined;
}
