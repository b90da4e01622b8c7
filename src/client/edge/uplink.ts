import { type ChannelOptions, type ClientDuplexStream, credentials } from '@grpc/grpc-js';
import { OutriderError } from '../../errors.js';
import type { DrafterServiceClient } from '../../proto/outrider/v1/DrafterService.js';
import { byteCounter, unary } from '../../services/grpc/calls.js';
import type { ListDraftersResponse, VerifyRequest, VerifyResponse } from '../../services/grpc/messages.js';
import { v1 } from '../../services/grpc/protos.js';
import { Connection, type Endpoint } from '../connection.js';
import type { ClientOptions } from '../types.js';

const OPTIONS: ChannelOptions = {
  // HTTP/2's own window would take several round trips over a prompt's features.
  'grpc-node.flow_control_window': 2 ** 22,
  'grpc.use_local_subchannel_pool': 1,
};

/** One connection to one coordinator. */
export class CoordinatorConnection {
  readonly drafters: DrafterServiceClient;
  private readonly endpoint: Endpoint;

  constructor(readonly connection: Connection) {
    this.endpoint = connection.current;
    const channelOverride = this.endpoint.service.getChannel();
    this.drafters = new v1.DrafterService('', credentials.createInsecure(), { channelOverride });
  }

  listDrafters(timeoutMs: number, signal: AbortSignal | undefined): Promise<ListDraftersResponse> {
    const metadata = this.connection.metadata();
    const deadline = Date.now() + timeoutMs;
    return unary<ListDraftersResponse>(
      (done) => this.drafters.ListDrafters({}, metadata, { deadline }, done),
      signal,
    ).catch((error) => Promise.reject(this.explain(error.code === 'DEADLINE_EXCEEDED' ? silence(timeoutMs) : error)));
  }

  /** Starts a Verify call. The sizes of its messages are added to `bytes`. */
  verify(bytes: { up: number; down: number }): ClientDuplexStream<VerifyRequest, VerifyResponse> {
    const { path, requestSerialize, responseDeserialize } = v1.EdgeService.service.Verify;
    const counted = byteCounter(bytes);
    return this.endpoint.service.makeBidiStreamRequest(
      path,
      (request: VerifyRequest) => counted('up', requestSerialize(request)),
      (response) => responseDeserialize(counted('down', response)),
      this.connection.metadata(),
    );
  }

  /** Turns what a call threw into an OutriderError that names the server. */
  explain(error: unknown): OutriderError {
    const explained = this.connection.failed(this.endpoint, error);
    if (explained.code !== 'UNIMPLEMENTED') return explained;
    return new OutriderError(
      'UNIMPLEMENTED',
      `the server at ${this.endpoint.address} takes no edge clients; upgrade it`,
    );
  }
}

export const silence = (ms: number): OutriderError =>
  new OutriderError('UNAVAILABLE', `it has been silent for ${ms / 1000} s`);

/**
 * An edge client's connection to one of its coordinators at a time. A mobile link goes silent without closing, and may
 * come back with another address, so a connection that has failed is never used again. The caller closes it.
 */
export class Uplink {
  /** The connection in use. */
  coordinator: CoordinatorConnection;
  private dialled = 0;

  /** `detours` maps an address to another that is dialled in its place, such as a simulated link's. */
  constructor(
    readonly addresses: readonly string[],
    private readonly options: ClientOptions,
    private readonly detours: ReadonlyMap<string, string> = new Map(),
  ) {
    this.coordinator = this.dial();
  }

  /** Closes a connection that has failed and dials the next coordinator, unless another request has done so already. */
  abandon(coordinator: CoordinatorConnection): void {
    if (coordinator !== this.coordinator) return;
    coordinator.connection.close();
    this.coordinator = this.dial();
  }

  close(): void {
    this.coordinator.connection.close();
  }

  private dial(): CoordinatorConnection {
    const at = this.dialled++ % this.addresses.length;
    const route = (address: string) => ({ via: this.detours.get(address), options: OPTIONS });
    return new CoordinatorConnection(new Connection(this.addresses.slice(at, at + 1), this.options, route));
  }
}
