// Calls to the coordinator. Paths are relative, so the page works under a proxy's prefix.
import type { Overview, Round } from './wire.js';

const OVERVIEW_MS = 5000;

export class KeyNeeded extends Error {}

export interface Chunk {
  readonly rounds: readonly Round[];
  /** Set on the last. */
  readonly seed?: number;
}

async function call(path: string, key: string, init: RequestInit): Promise<Response> {
  if (!/^[!-~]*$/.test(key)) throw new KeyNeeded('an API key is printable ASCII with no spaces');
  const headers = { ...init.headers, ...(key && { authorization: `Bearer ${key}` }) };
  const response = await fetch(path, { ...init, headers }).catch(() => {
    throw new Error('the server cannot be reached');
  });
  if (response.ok) return response;
  const body = await response.json().catch(() => undefined);
  if (response.status === 401) throw new KeyNeeded(key ? 'the API key is wrong' : 'this server needs an API key');
  throw new Error(body?.error?.message ?? `the server answered ${response.status}`);
}

export async function fetchOverview(key: string): Promise<Overview> {
  return (await call('v1/overview', key, { signal: AbortSignal.timeout(OVERVIEW_MS) })).json();
}

/** Streams one inspected completion, or a chat's if `request` has messages. */
export async function* complete(request: object, key: string, signal: AbortSignal): AsyncGenerator<Chunk> {
  const response = await call('messages' in request ? 'v1/chat/completions' : 'v1/completions', key, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify({ ...request, stream: true, inspect: true }),
    signal,
  });
  const reader = response.body!.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = ''; ; ) {
    const { value } = await reader.read().catch(() => ({ value: undefined }));
    if (value === undefined) throw new Error('the connection to the server was lost');
    const lines = (rest + value).split('\n');
    rest = lines.pop()!;
    for (const line of lines.filter((each) => each.startsWith('data: '))) {
      if (line === 'data: [DONE]') return;
      const { error, choices } = JSON.parse(line.slice('data: '.length));
      if (error) throw new Error(error.message);
      yield choices[0];
    }
  }
}
