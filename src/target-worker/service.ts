import type { ServerDuplexStream, ServerWritableStream } from '@grpc/grpc-js';
import type { Failure } from '../errors.js';
import type { TargetWorkerServiceHandlers } from '../proto/outrider/v1/TargetWorkerService.js';
import type { TokenChannelServiceHandlers } from '../proto/outrider/v1/TokenChannelService.js';
import type { EngineThread } from '../services/engine-thread.js';
import { finish } from '../services/grpc/calls.js';
import type { DecodeRequest, DecodeResponse, ExchangeRequest, ExchangeResponse } from '../services/grpc/messages.js';
import { type RunningServer, startServer } from '../services/grpc/server.js';
import type { TargetInput, TargetOutput } from './target-engine.js';

/** Carries calls to the engine and its answers back. An answer for a call that has ended is dropped. */
export function serveTarget(engine: EngineThread<TargetInput, TargetOutput>): Promise<RunningServer> {
  const calls = new Map<number, ServerWritableStream<DecodeRequest, DecodeResponse>>();
  const streams = new Map<number, ServerDuplexStream<ExchangeRequest, ExchangeResponse>>();
  let next = 0;

  const end = (open: Map<number, Parameters<typeof finish>[0]>, key: number, failure?: Failure) => {
    const call = open.get(key);
    if (open.delete(key)) finish(call!, failure);
  };

  engine.onMessage = (output) => {
    if (output.type === 'exchange') streams.get(output.stream)?.write(output.message);
    else if (output.type === 'hang-up') end(streams, output.stream, output.failure);
    else if (output.type === 'failed') end(calls, output.call, output.failure);
    else {
      calls.get(output.call)?.write(output.response);
      if (output.response.finishReason !== 'FINISH_REASON_UNSPECIFIED') end(calls, output.call);
    }
  };

  const TargetWorkerService: TargetWorkerServiceHandlers = {
    Decode(writer) {
      const call = next++;
      calls.set(call, writer);
      writer.on('cancelled', () => calls.delete(call) && engine.send({ type: 'cancel', call }));
      engine.send({ type: 'decode', call, request: writer.request });
    },
  };
  const TokenChannelService: TokenChannelServiceHandlers = {
    Exchange(duplex) {
      const stream = next++;
      streams.set(stream, duplex);
      duplex.on(
        'data',
        (message: ExchangeRequest) => streams.has(stream) && engine.send({ type: 'exchange', stream, message }),
      );
      for (const event of ['end', 'cancelled']) {
        duplex.on(event, () => {
          end(streams, stream);
          engine.send({ type: 'hang-up', stream });
        });
      }
    },
  };
  return startServer('127.0.0.1', 0, { TargetWorkerService, TokenChannelService, WorkerService: engine.workerService });
}
