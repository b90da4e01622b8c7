// Calls to the coordinator. Paths are relative, so the page works under a proxy's prefix.
import { INSTANCE_HEADER, type InspectedRound, type Overview } from './wire.js';

/** How long the server may take to describe itself before it counts as unreachable. */
const OVERVIEW_TIMEOUT_MS = 5000;
const SENDABLE_KEY = /^[!-~]*$/;

export interface ConversationMessage {
  readonly role: 'user' | 'assistant';
  readonly content: string;
}

export interface Settings {
  readonly max_tokens: number;
  readonly temperature: number | undefined;
  readonly tree_size: number | undefined;
  readonly drafter: string;
  /** The seed in decimal digits, since a JavaScript number would round a 64-bit one. */
  readonly seed: string | undefined;
}

export type CompletionRequest = Settings &
  ({ readonly prompt: string } | { readonly messages: readonly ConversationMessage[] });

/** How the server ended an answer. */
export interface AnswerEnding {
  readonly reason: 'stop' | 'length';
  /** The seed that gives this answer again, in decimal digits. */
  readonly seed: string;
}

/** The server needs an API key, and this one will not do. */
export class KeyNeeded extends Error {
  constructor(key: string) {
    const fault = SENDABLE_KEY.test(key) ? 'the API key is wrong' : 'an API key is printable ASCII with no spaces';
    super(key ? fault : 'this server needs an API key');
  }
}

/** The server refused a request for its length. */
export class TooLong extends Error {}

async function call(path: string, key: string, init: RequestInit): Promise<Response> {
  if (!SENDABLE_KEY.test(key)) throw new KeyNeeded(key);
  const headers = { ...init.headers, ...(key && { authorization: `Bearer ${key}` }) };
  const response = await fetch(path, { ...init, headers }).catch(() => {
    throw new Error('the server cannot be reached');
  });
  if (response.ok) return response;
  const error = (await response.json().catch(() => undefined))?.error;
  const message: string = error?.message ?? `the server answered ${response.status}`;
  if (response.status === 401) throw new KeyNeeded(key);
  if (response.status === 413 || error?.code === 'context_length_exceeded') throw new TooLong(message);
  throw new Error(message);
}

/** Fetches a name that changes when the server restarts. It needs no key, and is empty if a proxy drops the header. */
export async function fetchInstance(): Promise<string> {
  const response = await call('./', '', { method: 'HEAD', signal: AbortSignal.timeout(OVERVIEW_TIMEOUT_MS) });
  return response.headers.get(INSTANCE_HEADER) ?? '';
}

export async function fetchOverview(key: string): Promise<Overview> {
  return (await call('v1/overview', key, { signal: AbortSignal.timeout(OVERVIEW_TIMEOUT_MS) })).json();
}

/** JSON.stringify cannot write a number of 64 bits, so the seed's digits are put in as text. */
function bodyOf({ seed, ...request }: CompletionRequest): string {
  const json = JSON.stringify({ ...request, stream: true, inspect: true });
  return seed === undefined ? json : `{"seed":${seed},${json.slice(1)}`;
}

/** Yields the data of each server-sent event, until the connection ends. Comments and other fields are skipped. */
async function* eventsOf(response: Response): AsyncGenerator<string> {
  const reader = response.body!.pipeThrough(new TextDecoderStream()).getReader();
  let unfinishedLine = '';
  while (true) {
    const { value } = await reader.read().catch(() => ({ value: undefined }));
    if (value === undefined) return;
    const lines = (unfinishedLine + value).split('\n');
    unfinishedLine = lines.pop()!;
    for (const line of lines) if (line.startsWith('data:')) yield line.slice('data:'.length).trim();
  }
}

/** Streams one inspected completion, or a chat's if `request` has messages. It rejects unless the answer ends. */
export async function complete(
  request: CompletionRequest,
  key: string,
  signal: AbortSignal,
  onRounds: (rounds: readonly InspectedRound[]) => void,
): Promise<AnswerEnding> {
  const response = await call('messages' in request ? 'v1/chat/completions' : 'v1/completions', key, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: bodyOf(request),
    signal,
  });
  let finish: AnswerEnding | undefined;
  for await (const data of eventsOf(response)) {
    if (data === '[DONE]') continue;
    const { error, choices } = JSON.parse(data);
    if (error) throw new Error(error.message);
    const { rounds, finish_reason: reason, seed, exact_seed: exactSeed } = choices[0];
    if (rounds?.length > 0) onRounds(rounds);
    if (reason) finish = { reason, seed: exactSeed ?? String(seed) };
  }
  if (!finish) throw new Error('the connection to the server was lost');
  return finish;
}
