// gRPC calls as promises and async iterables, with OutriderError on both sides.
import * as grpc from '@grpc/grpc-js';
import { type ErrorCode, type Failure, failureOf, OutriderError } from '../../errors.js';

const CODES: readonly ErrorCode[] = [
  'CANCELLED',
  'INVALID_ARGUMENT',
  'DEADLINE_EXCEEDED',
  'NOT_FOUND',
  'PERMISSION_DENIED',
  'RESOURCE_EXHAUSTED',
  'FAILED_PRECONDITION',
  'UNIMPLEMENTED',
  'UNAVAILABLE',
  'DATA_LOSS',
  'UNAUTHENTICATED',
];

export const CANCELLED: Failure = { code: 'CANCELLED', message: 'the call was cancelled' };

export function toStatus({ code, message }: Failure): { code: grpc.status; details: string } {
  return { code: grpc.status[code], details: message };
}

export function fromStatus(error: unknown): OutriderError {
  const { code, details, message } = error as grpc.ServiceError;
  // A peer that dies can reset its streams as well as close its socket.
  if (/^Received RST_STREAM/.test(details)) return new OutriderError('UNAVAILABLE', details);
  return new OutriderError(CODES.find((name) => grpc.status[name] === code) ?? 'INTERNAL', details || message);
}

function cancelOnAbort(call: { cancel(): void }, signal: AbortSignal | undefined): () => void {
  const cancel = () => call.cancel();
  if (signal?.aborted) cancel();
  signal?.addEventListener('abort', cancel);
  return () => signal?.removeEventListener('abort', cancel);
}

export function unary<T>(
  start: (done: grpc.requestCallback<T>) => grpc.ClientUnaryCall,
  signal?: AbortSignal,
): Promise<T> {
  let forget = () => {};
  return new Promise<T>((resolve, reject) => {
    forget = cancelOnAbort(
      start((error, response) => (error ? reject(fromStatus(error)) : resolve(response!))),
      signal,
    );
  }).finally(() => forget());
}

/** Yields a server stream's messages. Leaving the loop early cancels the call. */
export async function* readStream<T>(call: grpc.ClientReadableStream<T>, signal?: AbortSignal): AsyncGenerator<T> {
  const forget = cancelOnAbort(call, signal);
  // A cancelled call reports an error after its reader has gone.
  call.on('error', () => {});
  try {
    yield* call;
  } catch (error) {
    throw fromStatus(error);
  } finally {
    forget();
    call.cancel();
  }
}

/** Returns a signal that aborts when the caller cancels, goes away or passes its deadline. */
export function cancellationOf(call: { on(event: 'cancelled', listener: () => void): unknown }): AbortSignal {
  const controller = new AbortController();
  call.on('cancelled', () => controller.abort(new OutriderError(CANCELLED.code, CANCELLED.message)));
  return controller.signal;
}

/** Ends a server's stream, with an error if there is one. */
export function finish(
  call: { emit(event: 'error', status: unknown): unknown; end(): unknown },
  failure?: Failure,
): void {
  if (failure) call.emit('error', toStatus(failure));
  else call.end();
}

/** Ends a server's stream as its work ends. */
export function finishAfter(call: Parameters<typeof finish>[0], work: Promise<void>): Promise<void> {
  return work.then(
    () => finish(call),
    (error) => finish(call, failureOf(error)),
  );
}

/** Returns a function that passes each message on, and adds its size to `bytes`. */
export function byteCounter(bytes: {
  up: number;
  down: number;
}): (direction: 'up' | 'down', message: Buffer) => Buffer {
  return (direction, message) => {
    bytes[direction] += message.length;
    return message;
  };
}
