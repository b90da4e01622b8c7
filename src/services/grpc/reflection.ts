import type * as grpc from '@grpc/grpc-js';
import { loadSync, type PackageDefinition } from '@grpc/proto-loader';
import { ReflectionService } from '@grpc/reflection';
import { protoPath as healthProto } from 'grpc-health-check';
import { definitions } from './protos.js';

type Registration = [grpc.ServiceDefinition, grpc.UntypedServiceImplementation];

/** What the library would add to a server: one service for each version of the protocol. */
function registrations(described: PackageDefinition, services: string[]): Registration[] {
  const added: Registration[] = [];
  new ReflectionService(described, { services }).addToServer({
    addService: (...service: Registration) => added.push(service),
  });
  return added;
}

/**
 * Adds gRPC reflection. Indexing our messages is a large part of a start, and few servers are ever asked, so that waits
 * for the first call.
 */
export function addReflection(server: grpc.Server, services: readonly string[]): void {
  let full: Registration[] | undefined;
  for (const [version, [definition]] of registrations({}, []).entries()) {
    server.addService(definition, {
      ServerReflectionInfo(call: grpc.ServerDuplexStream<unknown, unknown>) {
        full ??= registrations({ ...definitions, ...loadSync(healthProto) }, [...services, 'grpc.health.v1.Health']);
        (full[version]![1].ServerReflectionInfo as grpc.handleBidiStreamingCall<unknown, unknown>)(call);
      },
    });
  }
}
