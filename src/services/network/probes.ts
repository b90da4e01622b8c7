// The HTTP health checks that an orchestrator or a load balancer polls.
import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { listenFailure } from './address.js';

/** Says why a process should get no traffic, if it should not. */
export type ReadinessCheck = () => string | undefined;

type Probe = (unreadyReason: ReadinessCheck) => [status: number, body: object];

const ready: Probe = (unreadyReason) =>
  unreadyReason() ? [503, { status: 'unready', reason: unreadyReason() }] : [200, { status: 'ok' }];

/** The health routes of every role. `/health` is vLLM's name, which load tools ask for before they start. */
export const PROBES: Record<string, Probe> = {
  '/healthz': () => [200, { status: 'ok' }],
  '/readyz': ready,
  '/health': ready,
};

/** Serves only the health routes, for a worker, which has no other HTTP routes. The caller closes the server. */
export async function serveProbes(host: string, port: number, unreadyReason: ReadinessCheck): Promise<Server> {
  const server = createServer(({ url }, response) => {
    const probe = Object.entries(PROBES).find(([path]) => path === url?.split('?')[0])?.[1];
    const [status, body] = probe?.(unreadyReason) ?? [404, { status: 'not found' }];
    response.writeHead(status, { 'content-type': 'application/json', connection: 'close' }).end(JSON.stringify(body));
  });
  await once(server.listen(port, host), 'listening').catch((error) => {
    throw listenFailure(host, port, error);
  });
  return server;
}
