import type { OutriderClient } from '../client/client.js';
import type { ClientOptions, Request } from '../client/types.js';
import { toWire } from '../client/wire.js';
import { type LocalStackOptions, startLocalStack } from '../coordinator/local-stack.js';
import { validate } from '../services/completion/request.js';
import { readCertificates } from '../services/credentials.js';
import { option, text, toggle, type Values } from '../services/options/option.js';
import { atPlace } from './prompt-file.js';
import { TERMINAL } from './terminal.js';

export interface PlacedRequest {
  readonly request: Request;
  readonly place: string;
}

export const SERVER_OPTIONS = {
  server: option(text('HOST:PORT'), 'Use this server, over gRPC; several of one cluster may be given, with commas'),
  apiKey: option({ ...text('KEY'), secret: true }, "The server's API key"),
  tls: option(toggle, 'Speak TLS to the server', false),
  tlsCa: option(text('FILE'), 'Speak TLS, and trust this authority'),
};

export function clientOptionsOf({ apiKey, tls, tlsCa }: Partial<Values<typeof SERVER_OPTIONS>>): ClientOptions {
  return { apiKey, tls: tlsCa ? { ca: readCertificates(tlsCa) } : tls };
}

/** gRPC is imported late, so that a local stack's workers start first. */
export async function withClient(
  { server, ...options }: Partial<Values<typeof SERVER_OPTIONS>> & { server: string },
  use: (client: OutriderClient) => Promise<void>,
): Promise<void> {
  const { OutriderClient } = await import('../client/client.js');
  const client = new OutriderClient(server.split(','), clientOptionsOf(options));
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
  await withClient({ server: stack.address }, use).finally(() => stack.stop());
}
