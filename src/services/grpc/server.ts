import * as grpc from '@grpc/grpc-js';
import { HealthImplementation } from 'grpc-health-check';
import { failureOf, OutriderError } from '../../errors.js';
import { addressOf, listenFailure } from '../network/address.js';
import type { TlsIdentity } from '../network/credentials.js';
import { byteCounter, finish, toStatus } from './calls.js';
import { decodeRequest, type RpcMethod } from './decoding.js';
import { TRANSPORT, v1 } from './protos.js';
import { addReflection } from './reflection.js';
import { serverCredentials } from './security.js';

export type ServiceName =
  | 'GenerateService'
  | 'EdgeService'
  | 'DrafterService'
  | 'TokenChannelService'
  | 'TargetWorkerService'
  | 'DraftWorkerService'
  | 'WorkerService';
export type Services = Partial<Record<ServiceName, grpc.UntypedServiceImplementation>>;

export interface ServerSettings {
  readonly host: string;
  /** The port to listen on. 0 takes any free one. */
  readonly port: number;
  readonly tls?: (TlsIdentity & { ca?: string }) | undefined;
  readonly maxMessageBytes?: number;
  /** The paths of the methods whose handlers decode their own requests. */
  readonly rawMethods?: readonly string[];
  /** A limit below `maxMessageBytes` for the messages of all methods but the raw ones. */
  readonly maxDecodedBytes?: number;
  /** An interceptor that sees each call before the handlers do. */
  readonly interceptor?: grpc.ServerInterceptor;
  /** Throws to refuse a call. Health and reflection are open to all. */
  readonly guard?: (metadata: grpc.Metadata) => void;
  /** The sizes of the token channel's messages are added to this. */
  readonly channelBytes?: { up: number; down: number };
}

export interface RunningServer {
  /** The port that was bound. */
  readonly port: number;
  /** Sets what the health service answers. A new server is serving. */
  setServing(serving: boolean): void;
  /** Takes no new calls, and gives those under way this long to end. */
  stop(graceMs: number): Promise<void>;
}

type Call = grpc.ServerWritableStream<unknown, unknown>;
type Handler = (call: Call, respond?: grpc.sendUnaryData<unknown>) => void;

// Every failure that the library would log is also reported to us, and by us, in one line.
if (!process.env.GRPC_VERBOSITY) grpc.setLogVerbosity(grpc.logVerbosity.NONE);

function guarded(handler: Handler, guard: ServerSettings['guard']): Handler {
  return (call, respond) => {
    try {
      guard?.(call.metadata);
      handler(call, respond);
    } catch (error) {
      if (respond) respond(toStatus(failureOf(error)));
      else finish(call, failureOf(error));
    }
  };
}

/** The library would answer a decoder's exception with INTERNAL, so the error is returned in place of the message. */
function decodeOrRefusal(method: RpcMethod, bytes: Buffer, { maxDecodedBytes = Infinity }: ServerSettings): unknown {
  if (bytes.length > maxDecodedBytes)
    return new OutriderError('RESOURCE_EXHAUSTED', `the message is over this call's limit of ${maxDecodedBytes} bytes`);
  try {
    return decodeRequest(method, bytes);
  } catch (error) {
    return error;
  }
}

/** Ends a call whose message `decodeOrRefusal` has refused. */
const refuseUndecoded: grpc.ServerInterceptor = (_, call) =>
  new grpc.ServerInterceptingCall(call, {
    start: (listen) =>
      listen({
        onReceiveMessage: (message, next) =>
          message instanceof OutriderError ? call.sendStatus(toStatus(message)) : next(message),
      }),
  });

function definitionOf(name: ServiceName, settings: ServerSettings): grpc.ServiceDefinition {
  const counted = byteCounter((name === 'TokenChannelService' && settings.channelBytes) || { up: 0, down: 0 });
  const methods = Object.entries(v1[name].service).map(([key, method]) => [
    key,
    {
      ...method,
      requestDeserialize: (bytes: Buffer) =>
        settings.rawMethods?.includes(method.path)
          ? bytes
          : decodeOrRefusal(method as unknown as RpcMethod, counted('up', bytes), settings),
      responseSerialize: (message: unknown) => counted('down', method.responseSerialize(message)),
    },
  ]);
  return Object.fromEntries(methods);
}

/** Serves these services, with health and reflection. */
export async function startServer(settings: ServerSettings, services: Services): Promise<RunningServer> {
  const { host, port, tls, maxMessageBytes, guard, interceptor } = settings;
  const server = new grpc.Server({
    ...TRANSPORT,
    interceptors: interceptor ? [refuseUndecoded, interceptor] : [refuseUndecoded],
    ...(maxMessageBytes && { 'grpc.max_receive_message_length': maxMessageBytes }),
  });
  for (const [name, handlers] of Object.entries(services)) {
    const methods = Object.entries(handlers).map(([method, handler]) => [method, guarded(handler as Handler, guard)]);
    server.addService(definitionOf(name as ServiceName, settings), Object.fromEntries(methods));
  }
  const names = Object.keys(services).map((name) => `outrider.v1.${name}`);
  const health = new HealthImplementation();
  const setServing = (serving: boolean) => {
    for (const name of ['', ...names]) health.setStatus(name, serving ? 'SERVING' : 'NOT_SERVING');
  };
  setServing(true);
  health.addToServer(server);
  addReflection(server, names);

  const bound = await new Promise<number>((resolve, reject) => {
    server.bindAsync(addressOf(host, port), serverCredentials(tls), (error, number) =>
      error ? reject(listenFailure(host, port, error)) : resolve(number),
    );
  });
  const stop = async (graceMs: number) => {
    setServing(false);
    const timer = setTimeout(() => server.forceShutdown(), graceMs);
    await new Promise((resolve) => server.tryShutdown(resolve));
    clearTimeout(timer);
  };
  return { port: bound, setServing, stop };
}
