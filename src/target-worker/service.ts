import type { ServerDuplexStream, ServerWritableStream } from '@grpc/grpc-js';
import type { Failure } from '../errors.js';
import type { TargetWorkerServiceHandlers } from '../proto/outrider/v1/TargetWorkerService.js';
import type { TokenChannelServiceHandlers } from '../proto/outrider/v1/TokenChannelService.js';
import { CANCELLED, finish } from '../services/grpc/calls.js';
import type { DecodeRequest, DecodeResponse, ExchangeRequest, ExchangeResponse } from '../services/grpc/messages.js';
import type { Services } from '../services/grpc/server.js';
import type { ClusterCredentials } from '../services/network/credentials.js';
import type { LoopThread } from '../worker/loop-thread.js';
import { DecodeSpan } from './decode-span.js';
import { type DownloadsSpec, drafterService } from './drafter-service.js';
import type { TargetInput, TargetOutput } from './loop/target-loop.js';

/** Carries gRPC calls to the loop thread, and its answers back. An answer for a call that has ended is dropped. */
export function targetServices(
  loop: LoopThread<TargetInput, TargetOutput>,
  _: ClusterCredentials,
  spec: object,
): Services {
  const calls = new Map<number, { writer: ServerWritableStream<DecodeRequest, DecodeResponse>; span: DecodeSpan }>();
  const streams = new Map<number, ServerDuplexStream<ExchangeRequest, ExchangeResponse>>();
  let nextId = 0;

  const endCall = (call: number, failure?: Failure) => {
    const open = calls.get(call);
    if (!open) return false;
    open.span.end(failure);
    finish(open.writer, failure);
    return calls.delete(call);
  };
  const endStream = (stream: number, failure?: Failure) => {
    const open = streams.get(stream);
    if (streams.delete(stream)) finish(open!, failure);
  };

  loop.onMessage = (output) => {
    if (output.type === 'exchange') streams.get(output.stream)?.write(output.message);
    else if (output.type === 'hang-up') endStream(output.stream, output.failure);
    else if (output.type === 'failed') endCall(output.call, output.failure);
    else {
      calls.get(output.call)?.writer.write(output.response);
      calls.get(output.call)?.span.add(output.response);
      if (output.response.finishReason !== 'FINISH_REASON_UNSPECIFIED') endCall(output.call);
    }
  };

  const TargetWorkerService: TargetWorkerServiceHandlers = {
    Decode(writer) {
      const call = nextId++;
      calls.set(call, { writer, span: new DecodeSpan(writer.metadata.getMap()) });
      writer.on('cancelled', () => endCall(call, CANCELLED) && loop.send({ type: 'cancel', call }));
      loop.send({ type: 'decode', call, request: writer.request });
    },
  };
  const TokenChannelService: TokenChannelServiceHandlers = {
    Exchange(duplex) {
      const stream = nextId++;
      streams.set(stream, duplex);
      duplex.on(
        'data',
        (message: ExchangeRequest) => streams.has(stream) && loop.send({ type: 'exchange', stream, message }),
      );
      for (const event of ['end', 'cancelled']) {
        duplex.on(event, () => {
          endStream(stream);
          loop.send({ type: 'hang-up', stream });
        });
      }
    },
  };
  return { TargetWorkerService, TokenChannelService, DrafterService: drafterService(spec as DownloadsSpec) };
}
