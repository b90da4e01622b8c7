import type { OutriderClient } from '../client/client.js';
import type { Request } from '../client/types.js';
import { toWire } from '../client/wire.js';
import { type LocalStackOptions, startLocalStack } from '../coordinator/local-stack.js';
import { validate } from '../coordinator/request.js';
import { atPlace } from './prompt-file.js';
import { TERMINAL } from './terminal.js';

export interface PlacedRequest {
  readonly request: Request;
  readonly place: string;
}

/** gRPC is imported late, so that a local stack's workers start first. */
export async function withClient(address: string, use: (client: OutriderClient) => Promise<void>): Promise<void> {
  const client = new (await import('../client/client.js')).OutriderClient(address);
  await use(client).finally(() => client.close());
}

/** Runs `use` on workers of our own. Every request is checked before any model is converted or any text generated. */
export async function withOwnWorkers(
  options: LocalStackOptions,
  requests: readonly PlacedRequest[],
  use: (client: OutriderClient) => Promise<void>,
): Promise<void> {
  const stack = await startLocalStack(options, TERMINAL, (offering) => {
    for (const { request, place } of requests) {
      try {
        validate(toWire(request), offering);
      } catch (error) {
        throw atPlace(place, error);
      }
    }
  });
  await withClient(stack.address, use).finally(() => stack.stop());
}
