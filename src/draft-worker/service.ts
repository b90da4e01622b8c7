import type { sendUnaryData } from '@grpc/grpc-js';
import type { DraftInput, DraftOutput } from '../drafting/draft-loop.js';
import type { Failure } from '../errors.js';
import type { DraftWorkerServiceHandlers } from '../proto/outrider/v1/DraftWorkerService.js';
import type { EngineThread } from '../services/engine-thread.js';
import { toStatus } from '../services/grpc/calls.js';
import { type RunningServer, startServer } from '../services/grpc/server.js';
import { ChannelDialer, type ChannelStream } from './channel-dialer.js';

/** Joins the drafting loop to the coordinator's calls and to each target's token channel. */
export function serveDrafts(engine: EngineThread<DraftInput, DraftOutput>): Promise<RunningServer> {
  const calls = new Map<number, { stream: ChannelStream; respond: sendUnaryData<object> }>();
  let next = 0;

  const end = (handle: number, failure?: Failure) => {
    calls.get(handle)?.respond(failure ? toStatus(failure) : null, {});
    calls.delete(handle);
  };
  const dialer = new ChannelDialer(
    (message) => engine.send({ type: 'exchange', message }),
    (lost, failure) => {
      for (const [handle, { stream }] of calls) {
        if (stream !== lost) continue;
        end(handle, failure);
        engine.send({ type: 'cancel', handle });
      }
    },
  );
  engine.onMessage = (output) => {
    if (output.type === 'exchange') calls.get(output.message.handle)?.stream.write(output.message);
    else end(output.handle, output.failure);
  };

  const DraftWorkerService: DraftWorkerServiceHandlers = {
    Draft(call, respond) {
      const handle = next++ % 2 ** 32;
      calls.set(handle, { stream: dialer.streamTo(call.request.target), respond });
      call.on('cancelled', () => calls.has(handle) && engine.send({ type: 'cancel', handle }));
      engine.send({ type: 'draft', handle, request: call.request });
    },
  };
  return startServer('127.0.0.1', 0, { DraftWorkerService, WorkerService: engine.workerService });
}
