// The two requests that every hub and mirror answers: HEAD and GET on /resolve/.
import fs from 'node:fs';
import { messageOf, OutriderError } from '../../errors.js';
import { sha256Of, sizeOf } from '../files.js';
import type { HubSettings } from '../settings.js';

const ATTEMPTS = 3;
const MAX_REDIRECTS = 5;

export interface RemoteFile {
  readonly url: string;
  readonly commit: string;
  /** A SHA-256 for a large file, a Git blob id for a small one. */
  readonly etag: string;
  /** 0 if the hub did not say. */
  readonly size: number;
}

function causeOf(error: unknown): string {
  return messageOf(error instanceof Error && error.cause ? error.cause : error);
}

async function request(hub: HubSettings, url: string, init: RequestInit, range?: string): Promise<Response> {
  const headers = {
    'accept-encoding': 'identity',
    // fetch drops this header when it is redirected to another origin.
    ...(hub.token && { authorization: `Bearer ${hub.token}` }),
    ...(range && { range }),
  };
  if (!hub.proxied) return fetch(url, { ...init, headers });
  const undici = await import('undici');
  const options = { ...init, headers, dispatcher: new undici.EnvHttpProxyAgent() };
  return undici.fetch(url, options as Parameters<typeof undici.fetch>[1]) as Promise<unknown> as Promise<Response>;
}

/** Undefined if the repository has no such file. */
export async function locate(
  hub: HubSettings,
  id: string,
  revision: string,
  name: string,
): Promise<RemoteFile | undefined> {
  let url = `${hub.endpoint}/${id}/resolve/${revision}/${name}`;
  const unreachable = (cause: string) =>
    new OutriderError('UNAVAILABLE', `cannot get ${id} from ${hub.endpoint}: ${cause}`);
  for (let redirects = 0; redirects < MAX_REDIRECTS; redirects++) {
    const init = { method: 'HEAD', redirect: 'manual', signal: AbortSignal.timeout(hub.timeoutMs) } as const;
    const { status, headers } = await request(hub, url, init).catch((error) => {
      throw unreachable(causeOf(error));
    });
    if (status === 404) return undefined;
    if (status === 401 || status === 403) {
      const advice = hub.token ? 'that HF_TOKEN has access to it' : 'set HF_TOKEN if it is private or gated';
      throw new OutriderError(
        'PERMISSION_DENIED',
        `the hub refused ${id} (HTTP ${status}): check the name, and ${advice}`,
      );
    }
    if (status >= 400) throw unreachable(`HTTP ${status}`);
    // A renamed repository redirects within the hub. A large file redirects to storage, and describes itself here.
    const location = headers.get('location');
    if (location && /^\/[^/]/.test(location) && !headers.has('x-linked-size')) {
      url = new URL(location, url).href;
      continue;
    }
    const commit = headers.get('x-repo-commit') ?? '';
    const etag = (headers.get('x-linked-etag') ?? headers.get('etag') ?? '').replace(/^W\/|"/g, '');
    if (![commit, etag].every((value) => /^[\w-]+$/.test(value)))
      throw unreachable('it does not answer like a model hub');
    return {
      url,
      commit,
      etag,
      size: Number(headers.get('x-linked-size') ?? (location ? 0 : headers.get('content-length'))),
    };
  }
  throw unreachable('too many redirects');
}

async function receive(
  hub: HubSettings,
  remote: RemoteFile,
  partial: string,
  onBytes: (bytes: number) => void,
): Promise<void> {
  const stalled = new AbortController();
  const timer = setTimeout(() => stalled.abort(new Error('the hub stopped sending')), hub.timeoutMs);
  let output: fs.promises.FileHandle | undefined;
  try {
    const held = remote.size > 0 ? sizeOf(partial) : 0;
    const response = await request(
      hub,
      remote.url,
      { signal: stalled.signal },
      held > 0 ? `bytes=${held}-` : undefined,
    );
    if (!response.ok || !response.body) throw new Error(`HTTP ${response.status}`);
    let bytes = response.status === 206 ? held : 0;
    output = await fs.promises.open(partial, bytes > 0 ? 'a' : 'w');
    for await (const chunk of response.body) {
      timer.refresh();
      await output.appendFile(chunk);
      bytes += chunk.length;
      onBytes(bytes);
    }
    if (bytes < remote.size) throw new Error('the connection closed early');
  } finally {
    clearTimeout(timer);
    await output?.close();
  }
}

async function isIntact({ etag, size }: RemoteFile, file: string): Promise<boolean> {
  if (size > 0 && sizeOf(file) !== size) return false;
  if (!/^[0-9a-f]{64}$/.test(etag)) return true;
  return (await sha256Of(file)) === etag;
}

/** Downloads to `file`, going on from where an earlier try stopped. `file` appears only when whole and checked. */
export async function download(
  hub: HubSettings,
  remote: RemoteFile,
  file: string,
  label: string,
  onBytes: (bytes: number) => void,
): Promise<void> {
  const partial = `${file}.incomplete`;
  for (let attempt = 1; remote.size === 0 || sizeOf(partial) < remote.size; attempt++) {
    try {
      await receive(hub, remote, partial, onBytes);
      break;
    } catch (error) {
      if (attempt < ATTEMPTS) continue;
      const place = `at ${sizeOf(partial)} of ${remote.size} bytes (${causeOf(error)})`;
      throw new OutriderError('UNAVAILABLE', `the download of ${label} was cut off ${place}; run again to resume it`);
    }
  }
  if (!(await isIntact(remote, partial))) {
    fs.rmSync(partial);
    throw new OutriderError(
      'DATA_LOSS',
      `the download of ${label} does not match its checksum; run again to fetch it anew`,
    );
  }
  fs.renameSync(partial, file);
}
