import type { ServerWritableStream } from '@grpc/grpc-js';
import { writeAll } from '../../concurrency/back-pressure.js';
import { failureOf } from '../../errors.js';
import type { GenerateServiceHandlers } from '../../proto/outrider/v1/GenerateService.js';
import { cancellationOf, finish, toStatus } from '../../services/grpc/calls.js';
import type { GenerateResponse, RequestState } from '../../services/grpc/messages.js';
import { DURABLE_HEADER, FINAL_HEADER, REQUEST_ID_HEADER } from '../../services/grpc/protos.js';
import { metadataOf } from '../../services/grpc/security.js';
import type { RawRequest } from '../intake/prepare.js';
import type { Upload } from '../intake/upload.js';
import type { Caller, Coordinator } from '../requests/coordinator.js';
import { recommend } from '../requests/recommend.js';
import type { StoredRequest } from '../state/stored-request.js';
import type { ApiGate } from './gate.js';
import { gated } from './gated.js';

/** Puts a large seed's digits in `seed`. The encoder takes a 64-bit field as a string too, and only that is exact. */
function withExactSeed(response: GenerateResponse): GenerateResponse {
  const { summary } = response;
  return summary?.exactSeed ? { ...response, summary: { ...summary, seed: summary.exactSeed as never } } : response;
}

/** The handlers of the public GenerateService. `sendTimeout` is how many seconds a client may leave a stream unread. */
export function grpcApi(coordinator: Coordinator, gate: ApiGate, sendTimeout: number): GenerateServiceHandlers {
  const { through, unary } = gated(gate);
  /** These tell a client not to retry a failed stream, unless we are stopping and another coordinator could resume it. */
  const trailers = () =>
    metadataOf(undefined, coordinator.draining && coordinator.durable ? {} : { [FINAL_HEADER]: 'true' });
  /** These methods are among `RAW_METHODS`, so their requests have not been decoded. */
  const prepare = (format: RawRequest['format'], upload: unknown, caller: Caller, clientGone: AbortSignal) =>
    (upload as Upload).consume((bytes) => coordinator.prepare(caller, { format, bytes }, clientGone));

  /** Makes a streaming handler. `open` returns the request to stream, and the offset to start each choice from. */
  const streaming =
    <In, Out>(
      open: (request: In, caller: Caller, clientGone: AbortSignal) => Promise<[StoredRequest, number[]]>,
      wrap: (response: GenerateResponse) => Out,
    ) =>
    (call: ServerWritableStream<In, Out>) => {
      const clientGone = cancellationOf(call);
      async function* responses(request: StoredRequest, offsets: readonly number[]) {
        for await (const delta of coordinator.follow(request, offsets, clientGone))
          yield wrap(withExactSeed({ ...delta, requestId: request.id }));
      }
      const stream = async (caller: Caller) => {
        const [request, offsets] = await open(call.request, caller, clientGone);
        const headers = { [REQUEST_ID_HEADER]: request.id, [DURABLE_HEADER]: String(coordinator.durable) };
        call.sendMetadata(metadataOf(undefined, headers));
        await writeAll(call, responses(request, offsets), clientGone, sendTimeout);
      };
      return through(call, stream).then(
        () => finish(call),
        (failure) => {
          // A client that was only slow to read can resume, and the client library does so after UNAVAILABLE.
          if (failure.code === 'DEADLINE_EXCEEDED') finish(call, { ...failureOf(failure), code: 'UNAVAILABLE' });
          else call.emit('error', { ...toStatus(failure), metadata: trailers() });
        },
      );
    };

  return {
    Generate: streaming(
      async (upload, caller, clientGone) => [
        await coordinator.submit(caller, await prepare('Generate', upload, caller, clientGone)),
        [],
      ],
      (response) => response,
    ),
    Resume: streaming(
      async ({ requestId, offsets }, caller) => {
        const request = await coordinator.find(caller, requestId);
        coordinator.checkResumption(request, offsets);
        return [request, offsets];
      },
      (response) => ({ response }),
    ),
    Submit: unary(async (upload, caller, clientGone) => {
      const { id } = await coordinator.submit(caller, await prepare('Submit', upload, caller, clientGone));
      return { requestId: id };
    }),
    GetStatus: unary(async ({ requestId }, caller) => {
      const { state, ...rest } = await coordinator.status(await coordinator.find(caller, requestId));
      return { ...rest, state: `REQUEST_STATE_${state.toUpperCase()}` as RequestState };
    }),
    Cancel: unary(async ({ requestId }, caller) => {
      await coordinator.cancel(await coordinator.find(caller, requestId));
      return {};
    }),
    Recommend: unary(async (upload, caller, clientGone) =>
      recommend(coordinator, caller, await prepare('Recommend', upload, caller, clientGone), clientGone),
    ),
    DescribeModel: unary(async () => {
      const { name, precision, architecture, tokenizer, drafters, lossy = [], catalogues } = coordinator.servedModel;
      return {
        model: name,
        precision,
        contextLength: architecture.contextLength,
        chat: tokenizer.chatTemplate.exists || undefined,
        drafters: [...drafters],
        lossy: [...lossy],
        catalogues: [...(catalogues?.keys() ?? [])],
      };
    }),
  };
}
