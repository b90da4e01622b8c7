/** The gRPC status names that Outrider reports. */
export type ErrorCode =
  | 'CANCELLED'
  | 'INVALID_ARGUMENT'
  | 'DEADLINE_EXCEEDED'
  | 'NOT_FOUND'
  | 'PERMISSION_DENIED'
  | 'RESOURCE_EXHAUSTED'
  | 'FAILED_PRECONDITION'
  | 'UNIMPLEMENTED'
  | 'INTERNAL'
  | 'UNAVAILABLE'
  | 'DATA_LOSS'
  | 'UNAUTHENTICATED';

/** An error as it crosses a thread or a process. */
export interface Failure {
  readonly code: ErrorCode;
  readonly message: string;
}

/** The machine-readable details of a refusal, which the HTTP API reports. They do not cross gRPC. */
export interface ErrorDetails {
  /** The field at fault. */
  readonly param?: string;
  /** OpenAI's name for this kind of error. */
  readonly reason?: string;
  readonly retryAfterSeconds?: number;
}

/** A message may quote its input, and must fit in a gRPC trailer. */
const MAX_MESSAGE = 2000;

function asOneLine(message: string): string {
  const clipped = message.length > MAX_MESSAGE ? `${message.slice(0, MAX_MESSAGE)}…` : message;
  return clipped.replace(/\s+/g, (space) => (space.includes('\n') ? ' ' : space)).toWellFormed();
}

/** The one error class. Its message is a single line, for the user, that names the cause. */
export class OutriderError extends Error implements Failure {
  override readonly name = 'OutriderError';

  constructor(
    readonly code: ErrorCode,
    message: string,
    readonly details: ErrorDetails = {},
  ) {
    super(asOneLine(message));
  }
}

/** Makes the error for a mistake in the user's input. */
export function invalid(message: string, details?: ErrorDetails): OutriderError {
  return new OutriderError('INVALID_ARGUMENT', message, details);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** Turns anything thrown into a Failure. Whatever is not an OutriderError counts as INTERNAL. */
export function failureOf(error: unknown): Failure {
  const { code, message } = error instanceof OutriderError ? error : new OutriderError('INTERNAL', messageOf(error));
  return { code, message };
}
