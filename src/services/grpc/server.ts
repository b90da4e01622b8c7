import { isIPv6 } from 'node:net';
import * as grpc from '@grpc/grpc-js';
import { HealthImplementation } from 'grpc-health-check';
import { OutriderError } from '../../errors.js';
import { TRANSPORT, v1 } from './protos.js';
import { addReflection } from './reflection.js';

export type ServiceName =
  'GenerateService' | 'TokenChannelService' | 'TargetWorkerService' | 'DraftWorkerService' | 'WorkerService';

export interface RunningServer {
  /** HOST:PORT, with the port that was bound. */
  readonly address: string;
  /** What the health service answers. It starts as true. */
  setServing(serving: boolean): void;
  /** Takes no new calls, and gives those under way this long to end. */
  stop(graceMs: number): Promise<void>;
}

// Every failure that the library would log is also reported to us, and by us, in one line.
if (!process.env.GRPC_VERBOSITY) grpc.setLogVerbosity(grpc.logVerbosity.NONE);

/** Serves these services, with health and reflection. Port 0 takes any free one. */
export async function startServer(
  host: string,
  port: number,
  services: Partial<Record<ServiceName, grpc.UntypedServiceImplementation>>,
): Promise<RunningServer> {
  const server = new grpc.Server(TRANSPORT);
  for (const [name, handlers] of Object.entries(services)) server.addService(v1[name as ServiceName].service, handlers);
  const names = Object.keys(services).map((name) => `outrider.v1.${name}`);
  const health = new HealthImplementation();
  const setServing = (serving: boolean) => {
    for (const name of ['', ...names]) health.setStatus(name, serving ? 'SERVING' : 'NOT_SERVING');
  };
  setServing(true);
  health.addToServer(server);
  addReflection(server, names);

  const at = (number: number) => `${isIPv6(host) ? `[${host}]` : host}:${number}`;
  const bound = await new Promise<number>((resolve, reject) => {
    server.bindAsync(at(port), grpc.ServerCredentials.createInsecure(), (error, number) => {
      if (!error) return resolve(number);
      const cause = /EADDRINUSE/.test(error.message) ? 'the port is in use' : error.message;
      reject(new OutriderError('UNAVAILABLE', `cannot listen on ${at(port)}: ${cause}`));
    });
  });
  const stop = async (graceMs: number) => {
    setServing(false);
    const timer = setTimeout(() => server.forceShutdown(), graceMs);
    await new Promise((resolve) => server.tryShutdown(resolve));
    clearTimeout(timer);
  };
  return { address: at(bound), setServing, stop };
}
