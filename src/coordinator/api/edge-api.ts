import { writeAll } from '../../concurrency/back-pressure.js';
import { OutriderError } from '../../errors.js';
import type { ChatSettings } from '../../model/text/tokenizer.js';
import type { DrafterServiceHandlers } from '../../proto/outrider/v1/DrafterService.js';
import type { EdgeServiceHandlers } from '../../proto/outrider/v1/EdgeService.js';
import { cancellationOf, finishAfter } from '../../services/grpc/calls.js';
import { runSession } from '../edge/session.js';
import type { Coordinator } from '../requests/coordinator.js';
import type { WorkerPool } from '../workers/worker-pool.js';
import type { ApiGate } from './gate.js';
import { gated } from './gated.js';

/**
 * The gRPC services for edge clients. The first target answers for all about the drafters that can be downloaded, so
 * every target should be started with the same --edge-draft.
 */
export function edgeApi(
  coordinator: Coordinator,
  pool: WorkerPool,
  gate: ApiGate,
  chat: ChatSettings,
): { EdgeService: EdgeServiceHandlers; DrafterService: DrafterServiceHandlers } {
  const { through, unary } = gated(gate);
  const target = () => {
    const [first] = coordinator.unreadyReason ? [] : pool.targets;
    if (first) return first.client;
    throw new OutriderError('UNAVAILABLE', coordinator.unreadyReason ?? 'there is no target worker');
  };
  const listDrafters = async () => {
    const list = await target().listDrafters();
    if (list.drafters.length > 0) return { ...list, ...chat };
    throw new OutriderError(
      'PERMISSION_DENIED',
      'the server takes no edge clients: it was started with --edge-draft none',
    );
  };

  return {
    EdgeService: {
      Verify: (call) =>
        finishAfter(
          call,
          through(call, (caller) => runSession(call, caller, { coordinator, pool, listDrafters })),
        ),
    },
    DrafterService: {
      ListDrafters: unary(listDrafters),
      DescribeDrafter: unary(async ({ name }) => target().describeDrafter(name)),
      Fetch(call) {
        const clientGone = cancellationOf(call);
        return finishAfter(
          call,
          through(call, async () => writeAll(call, target().fetch(call.request, clientGone), clientGone)),
        );
      },
    },
  };
}
