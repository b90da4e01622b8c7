// Serves one edge client's Verify call. It queues an ordinary request, and relays the client's trees to whichever
// target gets that request.
import type { ServerDuplexStream } from '@grpc/grpc-js';
import { Notifier } from '../../concurrency/async.js';
import { invalid, OutriderError } from '../../errors.js';
import { cancellationOf } from '../../services/grpc/calls.js';
import type { ListDraftersResponse, Start, VerifyRequest, VerifyResponse } from '../../services/grpc/messages.js';
import { v1 } from '../../services/grpc/protos.js';
import type { Caller, Coordinator } from '../requests/coordinator.js';
import type { WorkerPool } from '../workers/worker-pool.js';
import { Relay } from './relay.js';

/** How long a client may take to send its first message. */
const START_MS = 30_000;
/** The target does not wait for a slow client, so its messages are buffered, up to this many. */
const MAX_UNREAD = 4096;

type Call = ServerDuplexStream<VerifyRequest, VerifyResponse>;

export interface SessionContext {
  readonly coordinator: Coordinator;
  readonly pool: WorkerPool;
  /** Lists the drafters that edge clients may download. Throws if the server takes no edge clients. */
  listDrafters(): Promise<ListDraftersResponse>;
}

function check({ request, modelIdentity, speculator }: Start, offered: ListDraftersResponse): void {
  const refuse = (message: string) => new OutriderError('FAILED_PRECONDITION', message);
  if (!request) throw invalid('the request must be set');
  if ((request.n ?? 1) !== 1) throw invalid(`an edge request has one completion, not ${request.n}`);
  if ((request.accept ?? 'exact') !== 'exact') throw invalid('an edge request takes only the exact rule');
  if (modelIdentity !== offered.modelIdentity)
    throw refuse("the server's model is not the one that the drafter is for; connect again");
  if (speculator && !offered.drafters.some((drafter) => drafter.speculator === speculator))
    throw refuse('the server no longer offers that speculator; connect again');
}

export async function runSession(call: Call, caller: Caller, context: SessionContext): Promise<void> {
  const { coordinator, pool } = context;
  const control = new AbortController();
  const clientGone = cancellationOf(call);
  const started = new Notifier();
  const { signal } = control;
  clientGone.addEventListener('abort', () => control.abort(clientGone.reason));
  let start: Start | undefined;
  let relay: Relay | undefined;
  call.on('data', (message: VerifyRequest) => {
    try {
      if (message.start && !start) start = message.start;
      else if (message.tree && relay) relay.forwardTree(message.tree);
      else throw invalid('a call has one start, and trees only once that is answered');
      started.notify();
    } catch (error) {
      control.abort(error);
    }
  });
  await started.until(() => start !== undefined, { ms: START_MS, signal });
  signal.throwIfAborted();
  if (!start) throw invalid(`no start came in ${START_MS / 1000} s`);

  check(start, await context.listDrafters());
  const { lockStep, written, speculator, replaces } = start;
  // The client has given up on the request that this replaces, but that connection may take seconds to be found dead.
  if (replaces)
    await coordinator.find(caller, replaces).then(
      (old) => coordinator.cancel(old),
      () => {},
    );
  const asked = { ...start.request!, drafter: 'none', accept: 'exact' };
  const bytes = v1.GenerateService.service.Generate.requestSerialize(asked);
  const prepared = await coordinator.prepare(
    caller,
    { format: 'Generate', bytes, edge: { lockStep, written } },
    signal,
  );
  const request = await coordinator.submit(caller, prepared);
  const joined = new Relay(request.prompts[0]!.prompt.length + written.length, speculator, {
    pool,
    write(response) {
      if (call.writableLength < MAX_UNREAD) call.write(response as VerifyResponse);
      else control.abort(new OutriderError('UNAVAILABLE', `the client has left ${MAX_UNREAD} messages unread`));
    },
    fail: (error) => control.abort(error),
  });
  relay = joined;
  try {
    joined.send({ requestId: request.id });
    for await (const delta of coordinator.follow(request, [written.length], signal, {
      onLocation: (location) => joined.attach(location),
    }))
      joined.report(delta);
  } finally {
    joined.close();
    coordinator.cancel(request).catch(() => {});
  }
}
