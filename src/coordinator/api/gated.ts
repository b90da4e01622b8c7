import type { Metadata, ServerUnaryCall, sendUnaryData } from '@grpc/grpc-js';
import { failureOf, OutriderError } from '../../errors.js';
import { cancellationOf, toStatus } from '../../services/grpc/calls.js';
import type { Caller } from '../requests/coordinator.js';
import type { ApiGate } from './gate.js';

interface Gated {
  /** Runs a call's work behind the gate. A failure is recorded, and always rejects as an OutriderError. */
  through<T>(call: { metadata: Metadata; getPath(): string }, work: (caller: Caller) => Promise<T>): Promise<T>;
  /** Makes the handler of a unary method whose work runs behind the gate. */
  unary<In, Out>(
    work: (request: In, caller: Caller, clientGone: AbortSignal) => Promise<Out>,
  ): (call: ServerUnaryCall<In, Out>, respond: sendUnaryData<Out>) => void;
}

/** Takes gRPC calls through the gate. */
export function gated(gate: ApiGate): Gated {
  const through: Gated['through'] = (call, work) => {
    const name = call.getPath().slice(1);
    return gate.pass(name, call.metadata.getMap(), work).catch((error) => {
      gate.record(name, error);
      const { code, message } = failureOf(error);
      throw new OutriderError(code, message);
    });
  };
  const unary: Gated['unary'] = (work) => (call, respond) =>
    through(call, (caller) => work(call.request, caller, cancellationOf(call))).then(
      (response) => respond(null, response),
      (failure) => respond(toStatus(failure)),
    );
  return { through, unary };
}
