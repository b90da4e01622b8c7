import type { ClientDuplexStream } from '@grpc/grpc-js';
import { type Failure, OutriderError } from '../errors.js';
import { fromStatus } from '../services/grpc/calls.js';
import type { ExchangeRequest, ExchangeResponse } from '../services/grpc/messages.js';
import { v1 } from '../services/grpc/protos.js';
import { dialArguments, metadataOf } from '../services/grpc/security.js';
import type { ClusterCredentials } from '../services/network/credentials.js';

export type ChannelStream = ClientDuplexStream<ExchangeRequest, ExchangeResponse>;

/** Keeps one stream of the token channel to each target, and dials again after one has ended. */
export class ChannelDialer {
  private readonly streams = new Map<string, ChannelStream>();

  constructor(
    private readonly credentials: ClusterCredentials,
    private readonly onMessage: (message: ExchangeResponse) => void,
    private readonly onEnd: (stream: ChannelStream, failure: Failure) => void,
  ) {}

  streamTo(target: string): ChannelStream {
    const open = this.streams.get(target);
    if (open) return open;
    const client = new v1.TokenChannelService(target, ...dialArguments(this.credentials));
    const stream: ChannelStream = client.Exchange(metadataOf(this.credentials.secret));
    const end = (failure: Failure) => {
      if (this.streams.get(target) !== stream) return;
      this.streams.delete(target);
      client.close();
      this.onEnd(stream, failure);
    };
    stream.on('data', this.onMessage);
    stream.on('error', (error) => end(fromStatus(error)));
    stream.on('end', () => end(new OutriderError('UNAVAILABLE', `${target} closed the token channel`)));
    this.streams.set(target, stream);
    return stream;
  }
}
