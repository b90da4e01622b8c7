import { type ChannelOptions, credentials, type CallOptions as GrpcCallOptions, type Metadata } from '@grpc/grpc-js';
import { invalid, messageOf, OutriderError } from '../errors.js';
import type { GenerateServiceClient } from '../proto/outrider/v1/GenerateService.js';
import { INTERNAL_TRANSPORT, TRANSPORT, v1 } from '../services/grpc/protos.js';
import { metadataOf } from '../services/grpc/security.js';
import { isLoopback, parseAddress } from '../services/network/address.js';
import { checkSecret } from '../services/network/credentials.js';
import type { CallOptions, ClientOptions } from './types.js';

/** Redials are quick, so that a server that has come back is found within a stream's time to resume. */
const REDIAL = { 'grpc.initial_reconnect_backoff_ms': 200, 'grpc.max_reconnect_backoff_ms': 1000 };

export const NOT_LISTENING = 'nothing is listening there';

/** Returns the `Date.now()` by which a call that starts now must end, or Infinity. */
export function deadlineOf({ timeoutMs = Infinity }: CallOptions): number {
  if (typeof timeoutMs === 'number' && timeoutMs >= 0) return timeoutMs < 2 ** 31 ? Date.now() + timeoutMs : Infinity;
  throw invalid(`timeoutMs must be a number from 0 up, not ${String(timeoutMs)}`);
}

export interface Endpoint {
  readonly address: string;
  readonly service: GenerateServiceClient;
}

/**
 * Says how to reach an address: `via` is another address to dial in its place, and `options` are added to the
 * channel's.
 */
export type ConnectionRoute = (address: string) => {
  readonly via?: string | undefined;
  readonly options: ChannelOptions;
};

function dial(address: string, { tls }: ClientOptions, route: ConnectionRoute | undefined): Endpoint {
  const { host } = parseAddress(address);
  const { via, options: more } = route?.(address) ?? {};
  const ca = typeof tls === 'object' ? Buffer.from(tls.ca) : null;
  const channel = tls ? credentials.createSsl(ca) : credentials.createInsecure();
  const named = via && { 'grpc.ssl_target_name_override': host, 'grpc.default_authority': address };
  const options = { ...(via || isLoopback(host) ? INTERNAL_TRANSPORT : TRANSPORT), ...REDIAL, ...named, ...more };
  return { address, service: new v1.GenerateService(via ?? address, channel, options) };
}

/** The coordinators that a client may use. It stays with one until that is unavailable. */
export class Connection {
  private readonly endpoints: Endpoint[];
  private readonly apiKey: string | undefined;

  constructor(addresses: readonly string[], options: ClientOptions, route?: ConnectionRoute) {
    if (addresses.length === 0) throw invalid('a client needs at least one address');
    this.apiKey = options.apiKey && checkSecret(options.apiKey, 'the API key');
    this.endpoints = addresses.map((address) => dial(address, options, route));
  }

  get size(): number {
    return this.endpoints.length;
  }

  get current(): Endpoint {
    return this.endpoints[0]!;
  }

  metadata(): Metadata {
    return metadataOf(this.apiKey || undefined);
  }

  /**
   * Turns what a call to this endpoint threw into an OutriderError. If the endpoint is unavailable, the next becomes
   * current.
   */
  failed(endpoint: Endpoint, error: unknown): OutriderError {
    if (!(error instanceof OutriderError)) return new OutriderError('FAILED_PRECONDITION', messageOf(error));
    if (error.code !== 'UNAVAILABLE') return error;
    if (endpoint === this.current) this.endpoints.push(this.endpoints.shift()!);
    const message = error.message.replace(/Resolution note: *$/, '').trim();
    const hint = message.includes('Protocol error') ? ' Is that its gRPC port, and does it use TLS?' : '';
    const cause = message.includes('ECONNREFUSED') ? NOT_LISTENING : message + hint;
    return new OutriderError('UNAVAILABLE', `the server at ${endpoint.address} is unavailable: ${cause}`);
  }

  /** Tries each coordinator once, until one is available. */
  async call<T>(
    options: CallOptions,
    start: (service: GenerateServiceClient, metadata: Metadata, options: GrpcCallOptions) => Promise<T>,
  ): Promise<T> {
    const deadline = deadlineOf(options);
    for (let tried = 1; ; tried++) {
      const endpoint = this.current;
      try {
        return await start(endpoint.service, this.metadata(), { deadline });
      } catch (thrown) {
        const error = this.failed(endpoint, thrown);
        if (error.code === 'DEADLINE_EXCEEDED')
          throw new OutriderError(error.code, `the call took over ${options.timeoutMs} ms`);
        if (error.code !== 'UNAVAILABLE' || tried === this.size) throw error;
      }
    }
  }

  close(): void {
    for (const { service } of this.endpoints) service.close();
  }
}
