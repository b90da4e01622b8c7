import type { ServerWritableStream } from '@grpc/grpc-js';
import { invalid } from '../../errors.js';
import type { GenerateServiceHandlers } from '../../proto/outrider/v1/GenerateService.js';
import { cancellationOf, finish, toStatus } from '../../services/grpc/calls.js';
import type { GenerateResponse, RequestState } from '../../services/grpc/messages.js';
import { DURABLE_HEADER, FINAL_HEADER, REQUEST_ID_HEADER } from '../../services/grpc/protos.js';
import { metadataOf } from '../../services/grpc/security.js';
import type { Caller, Coordinator } from '../coordinator.js';
import { recommend } from '../recommend.js';
import type { StoredRequest } from '../stored-request.js';
import type { Gate } from './gate.js';
import { gated } from './gated.js';

export function grpcApi(coordinator: Coordinator, gate: Gate): GenerateServiceHandlers {
  const { through, unary } = gated(gate);
  const trailers = () =>
    metadataOf(undefined, coordinator.draining && coordinator.durable ? {} : { [FINAL_HEADER]: 'true' });

  /** A slow reader is buffered for: a request's size is bounded. */
  const streaming =
    <In, Out>(
      open: (request: In, caller: Caller) => Promise<[StoredRequest, number[]]>,
      wrap: (response: GenerateResponse) => Out,
    ) =>
    (call: ServerWritableStream<In, Out>) => {
      const left = cancellationOf(call);
      const stream = async (caller: Caller) => {
        const [request, offsets] = await open(call.request, caller);
        const headers = { [REQUEST_ID_HEADER]: request.id, [DURABLE_HEADER]: String(coordinator.durable) };
        call.sendMetadata(metadataOf(undefined, headers));
        for await (const piece of coordinator.follow(request, offsets, left))
          call.write(wrap({ ...piece, requestId: request.id }));
      };
      return through(call, stream).then(
        () => finish(call),
        (failure) => call.emit('error', { ...toStatus(failure), metadata: trailers() }),
      );
    };

  return {
    Generate: streaming(
      async (request, caller) => [
        await coordinator.submit(caller, { kind: 'cmpl', prompts: [request], detached: false }),
        [],
      ],
      (response) => response,
    ),
    Resume: streaming(
      async ({ requestId, offsets }, caller) => {
        const request = await coordinator.find(caller, requestId);
        coordinator.checkOffsets(request, offsets);
        return [request, offsets];
      },
      (response) => ({ response }),
    ),
    Submit: unary(async ({ request }, caller) => {
      if (!request) throw invalid('the request must be set');
      return { requestId: (await coordinator.submit(caller, { kind: 'cmpl', prompts: [request], detached: true })).id };
    }),
    GetStatus: unary(async ({ requestId }, caller) => {
      const { state, ...rest } = await coordinator.status(await coordinator.find(caller, requestId));
      return { ...rest, state: `REQUEST_STATE_${state.toUpperCase()}` as RequestState };
    }),
    Cancel: unary(async ({ requestId }, caller) => {
      await coordinator.cancel(await coordinator.find(caller, requestId));
      return {};
    }),
    Recommend: unary((request, caller, left) => recommend(coordinator, caller, request, left)),
    DescribeModel: unary(async () => {
      const { name, precision, architecture, drafters, lossy = [], catalogues } = coordinator.offering;
      const offers = { drafters: [...drafters], lossy: [...lossy], catalogues: [...(catalogues?.keys() ?? [])] };
      return { model: name, precision, contextLength: architecture.contextLength, ...offers };
    }),
  };
}
