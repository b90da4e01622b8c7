import type { sendUnaryData } from '@grpc/grpc-js';
import type { DraftInput, DraftOutput } from '../drafting/loop/draft-loop.js';
import type { Failure } from '../errors.js';
import type { DraftWorkerServiceHandlers } from '../proto/outrider/v1/DraftWorkerService.js';
import { toStatus } from '../services/grpc/calls.js';
import type { Services } from '../services/grpc/server.js';
import { isOwnAddress } from '../services/network/address.js';
import type { ClusterCredentials } from '../services/network/credentials.js';
import { endSpan, type Span, startSpan } from '../services/telemetry/tracing.js';
import type { LoopThread } from '../worker/loop-thread.js';
import { ChannelDialer, type ChannelStream } from './channel-dialer.js';

/** A coordinator's Draft call, which stays open for as long as its sequence is drafted for. */
interface DraftCall {
  /** The token channel to the sequence's target. */
  readonly stream: ChannelStream;
  readonly respond: sendUnaryData<object>;
  readonly span: Span;
  /** How many proposals have been sent, for the span. */
  proposals: number;
}

/** Joins the drafting loop to the coordinator's calls and to each target's token channel. */
export function draftServices(loop: LoopThread<DraftInput, DraftOutput>, credentials: ClusterCredentials): Services {
  const calls = new Map<number, DraftCall>();
  let nextHandle = 0;

  const end = (handle: number, failure?: Failure) => {
    const call = calls.get(handle);
    if (!call) return;
    endSpan(call.span.setAttribute('outrider.proposals', call.proposals), failure);
    call.respond(failure ? toStatus(failure) : null, {});
    calls.delete(handle);
  };
  const dialer = new ChannelDialer(
    credentials,
    (message) => loop.send({ type: 'exchange', message }),
    (lost, failure) => {
      for (const [handle, { stream }] of calls) {
        if (stream !== lost) continue;
        end(handle, failure);
        loop.send({ type: 'cancel', handle });
      }
    },
  );
  loop.onMessage = (output) => {
    if (output.type === 'ended') return end(output.handle, output.failure);
    const call = calls.get(output.message.handle);
    call?.stream.write(output.message);
    if (call && output.message.proposal) call.proposals++;
  };

  const DraftWorkerService: DraftWorkerServiceHandlers = {
    Draft(call, respond) {
      const handle = nextHandle++ % 2 ** 32;
      const attributes = { 'outrider.drafter': call.request.drafter };
      const span = startSpan('draft', { parent: call.metadata.getMap(), kind: 'SERVER', attributes });
      calls.set(handle, { stream: dialer.streamTo(call.request.target), respond, span, proposals: 0 });
      call.on('cancelled', () => {
        if (!calls.has(handle)) return;
        // The span ends now. The loop's answer may not come until the worker has sent its last spans.
        end(handle);
        loop.send({ type: 'cancel', handle });
      });
      loop.send({ type: 'draft', handle, request: call.request, remote: !isOwnAddress(call.request.target) });
    },
  };
  return { DraftWorkerService };
}
