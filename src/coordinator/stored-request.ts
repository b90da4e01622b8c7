// What the store holds. A later release must still read these; see test/fixtures/stored.
import { randomBytes } from 'node:crypto';
import { OutriderError } from '../errors.js';
import type { Progress } from '../services/completion/completion.js';
import type { ValidRequest } from '../services/completion/request.js';
import type { TraceCarrier } from '../services/telemetry/tracing.js';

/** 2 is 1 with beam search. Only a search is stored as 2, so that coordinators of both kinds can share the rest. */
const REQUEST_VERSION = 2;

export const versionOf = (prompts: readonly ValidRequest[]): number => (prompts.some(({ search }) => search) ? 2 : 1);

/** A request's id starts with its kind, as in OpenAI's API. */
export type RequestKind = 'cmpl' | 'chatcmpl';

export interface StoredRequest {
  readonly version: number;
  readonly id: string;
  /** The fingerprint of its API key; empty on a server that has none. */
  readonly owner: string;
  /** Milliseconds since 1970. */
  readonly createdAt: number;
  readonly priority: number;
  readonly detached: boolean;
  readonly keepMs: number;
  readonly trace: TraceCarrier;
  /** Completions of each prompt. */
  readonly n: number;
  readonly prompts: readonly ValidRequest[];
}

/** Where a sequence is being decoded. */
export interface Seat {
  /** HOST:PORT of the target's token channel. */
  readonly target: string;
  readonly sequence: string;
  readonly attempt: number;
}

/** One entry of a request's log. Text is made from these as they are read. */
export interface Entry extends Progress {
  /** For an edge request, in an entry with no steps: the coordinator that has its client dials this. */
  readonly seat?: Seat;
}

export const newRequestId = (kind: RequestKind): string => `${kind}-${randomBytes(16).toString('hex')}`;
export const isRequestId = (text: string): boolean => /^(chat)?cmpl-[\da-f]{32}$/.test(text);

export function parseRequest(body: string): StoredRequest {
  const request = JSON.parse(body);
  if (request.version <= REQUEST_VERSION) return request;
  const cause = `the request was stored in format ${request.version}, and this coordinator reads up to ${REQUEST_VERSION}`;
  throw new OutriderError('FAILED_PRECONDITION', `${cause}; upgrade it`);
}

/** Every completion, prompt by prompt. */
export function choicesOf({ prompts, n }: StoredRequest): ValidRequest[] {
  return prompts.flatMap((prompt) =>
    Array.from({ length: n }, (_, choice) => ({ ...prompt, sampling: { ...prompt.sampling, choice } })),
  );
}
