import { type ErrorCode, invalid, messageOf, OutriderError } from '../../../errors.js';

const KINDS: Partial<Record<ErrorCode, [status: number, type: string]>> = {
  INVALID_ARGUMENT: [400, 'invalid_request_error'],
  UNAUTHENTICATED: [401, 'authentication_error'],
  PERMISSION_DENIED: [403, 'permission_error'],
  NOT_FOUND: [404, 'invalid_request_error'],
  // Not 409, which OpenAI's clients retry.
  CANCELLED: [410, 'invalid_request_error'],
  // The request is stored in a later format, or is damaged, so asking again would not help.
  FAILED_PRECONDITION: [422, 'invalid_request_error'],
  DATA_LOSS: [422, 'invalid_request_error'],
  RESOURCE_EXHAUSTED: [429, 'rate_limit_error'],
  UNAVAILABLE: [503, 'server_error'],
};
const STATUS_BY_REASON: Record<string, number> = { body_too_large: 413, unsupported_media_type: 415 };

/** Turns an error from Fastify, or any other, into an OutriderError. */
export function asOutriderError(error: unknown): OutriderError {
  if (error instanceof OutriderError) return error;
  const { statusCode = 500 } = error as { statusCode?: number };
  if (statusCode === 415)
    return invalid('the body must have Content-Type: application/json', { reason: 'unsupported_media_type' });
  return new OutriderError(statusCode < 500 ? 'INVALID_ARGUMENT' : 'INTERNAL', messageOf(error));
}

export interface ErrorResponse<Body> {
  readonly status: number;
  readonly headers: object;
  readonly body: Body;
}

/** Returns the HTTP response with which OpenAI's API would report this error. */
export function openAiError({
  code,
  message,
  details,
}: OutriderError): ErrorResponse<{ error: Record<string, string | null> }> {
  const [status, type] = KINDS[code] ?? [500, 'server_error'];
  const { param = null, reason = code.toLowerCase(), retryAfterSeconds } = details;
  return {
    status: STATUS_BY_REASON[reason] ?? status,
    headers: {
      ...(retryAfterSeconds && { 'retry-after': retryAfterSeconds }),
      ...(status === 401 && { 'www-authenticate': 'Bearer' }),
    },
    body: { error: { message, type, param, code: reason } },
  };
}

/** Anthropic's names for the errors that OpenAI names otherwise, by their status. */
const ANTHROPIC_TYPES: Record<number, string> = {
  404: 'not_found_error',
  413: 'request_too_large',
  500: 'api_error',
  503: 'overloaded_error',
};

/** Returns the HTTP response with which Anthropic's API would report this error. */
export function anthropicError(error: OutriderError): ErrorResponse<{ type: 'error'; error: object }> {
  const { status, headers, body } = openAiError(error);
  const type = ANTHROPIC_TYPES[status] ?? body.error.type;
  return { status, headers, body: { type: 'error', error: { type, message: error.message } } };
}
