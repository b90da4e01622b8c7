// A client for the Hugging Face Hub. It makes the two requests that every mirror answers: HEAD and GET on /resolve/.
// Only a GGUF model, whose files' names are not known, needs one more.
import { messageOf, OutriderError } from '../../errors.js';
import type { HubSettings, Reporter } from '../settings.js';
import { TransientFailure, transientFailureOf, withRetries } from './hub-retry.js';

const MAX_REDIRECTS = 5;
/** The errors of a connection that was made and then lost, or that timed out. */
const LOST_CONNECTION = /^(ECONNRESET|ECONNABORTED|EPIPE|ETIMEDOUT|UND_ERR_(SOCKET|\w+_TIMEOUT)|HPE_\w+)$/;

/** One file of a repository, at a branch or a commit. */
export interface FileAddress {
  readonly id: string;
  readonly revision: string;
  readonly name: string;
}

export interface RemoteFile {
  readonly found: true;
  readonly url: string;
  readonly commit: string;
  /** A SHA-256 for a large file, a Git blob id for a small one. */
  readonly etag: string;
  /** The file's size in bytes, or 0 if the hub did not say. */
  readonly size: number;
}

export interface AbsentFile {
  readonly found: false;
  /** The commit that the hub says has no such file. A bare 404, which any proxy may send, names none. */
  readonly commit: string | undefined;
}

/** Whether a commit or an ETag can serve as the name of a file. */
export const isPlainName = (value: string): boolean => /^[\w-]{1,200}$/.test(value);

export function causeOf(error: unknown): string {
  return messageOf(error instanceof Error && error.cause ? error.cause : error);
}

export async function request(hub: HubSettings, url: string, init: RequestInit, range?: string): Promise<Response> {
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

function unreachable(hub: HubSettings, subject: string, cause: string): OutriderError {
  return new OutriderError('UNAVAILABLE', `cannot get ${subject} from ${hub.endpoint}: ${cause}`);
}

/**
 * Throws for a status of 400 or more: a TransientFailure if a later try may succeed, and otherwise an OutriderError.
 */
export function checkStatus(hub: HubSettings, subject: string, response: Response): void {
  const { status } = response;
  if (status < 400) return;
  if (status !== 401 && status !== 403)
    throw transientFailureOf(response) ?? unreachable(hub, subject, `HTTP ${status}`);
  const advice = hub.token ? 'that HF_TOKEN has access to it' : 'set HF_TOKEN if it is private or gated';
  throw new OutriderError(
    'PERMISSION_DENIED',
    `the hub refused ${subject} (HTTP ${status}): check the name, and ${advice}`,
  );
}

/**
 * Asks for metadata. A hub that cannot be dialled is not tried again, so a machine with no network fails at once.
 */
async function send(hub: HubSettings, id: string, url: string, init: RequestInit): Promise<Response> {
  const signal = AbortSignal.timeout(hub.metadataTimeoutMs);
  return request(hub, url, { ...init, signal }).catch((error) => {
    const mayPass = signal.aborted || LOST_CONNECTION.test(error.cause?.code ?? '');
    throw mayPass ? new TransientFailure(causeOf(error)) : unreachable(hub, id, causeOf(error));
  });
}

/** Asks for a file's commit, checksum and size, without trying again. */
export async function locateOnce(hub: HubSettings, address: FileAddress): Promise<RemoteFile | AbsentFile> {
  const { id, revision, name } = address;
  let url = `${hub.endpoint}/${id}/resolve/${revision}/${name}`;
  for (let redirects = 0; redirects < MAX_REDIRECTS; redirects++) {
    const response = await send(hub, id, url, { method: 'HEAD', redirect: 'manual' });
    const { status, headers } = response;
    const commit = headers.get('x-repo-commit') ?? '';
    if (status === 404) {
      const isCertain = headers.get('x-error-code') === 'EntryNotFound' && isPlainName(commit);
      return { found: false, commit: isCertain ? commit : undefined };
    }
    checkStatus(hub, id, response);
    // A renamed repository redirects within the hub. A large file redirects to storage, and describes itself here.
    const location = headers.get('location');
    if (location && /^\/[^/]/.test(location) && !headers.has('x-linked-size')) {
      url = new URL(location, url).href;
      continue;
    }
    const etag = (headers.get('x-linked-etag') ?? headers.get('etag') ?? '').replace(/^W\/|"/g, '');
    if (![commit, etag].every(isPlainName)) throw unreachable(hub, id, 'it does not answer like a model hub');
    const size = Number(headers.get('x-linked-size') ?? (location ? 0 : headers.get('content-length'))) || 0;
    return { found: true, url, commit, etag, size };
  }
  throw unreachable(hub, id, 'too many redirects');
}

/** As `withRetries`, but a failure that outlasts the retries means that the hub cannot be reached for the model `id`. */
function askWithRetries<T>(context: Parameters<typeof withRetries>[0], id: string, ask: () => Promise<T>): Promise<T> {
  return withRetries(context, ask).catch((error) => {
    throw error instanceof TransientFailure ? unreachable(context.hub, id, error.message) : error;
  });
}

/** As `locateOnce`, but it retries after transient failures. */
export function locate(hub: HubSettings, address: FileAddress, reporter: Reporter): Promise<RemoteFile | AbsentFile> {
  const label = `${address.id}/${address.name}`;
  return askWithRetries({ hub, reporter, label }, address.id, () => locateOnce(hub, address));
}

export interface RepositoryListing {
  readonly files: readonly string[];
  /** The `general.architecture` of its GGUF files, if the hub says. */
  readonly ggufArchitecture: unknown;
}

export function describeRepository(hub: HubSettings, id: string, reporter: Reporter): Promise<RepositoryListing> {
  const ask = async (): Promise<RepositoryListing> => {
    const response = await send(hub, id, `${hub.endpoint}/api/models/${id}`, {});
    if (response.status === 404) throw new OutriderError('NOT_FOUND', `model ${id} was not found on the hub`);
    checkStatus(hub, id, response);
    const { siblings, gguf } = Object(await response.json().catch(() => undefined));
    if (!Array.isArray(siblings)) throw unreachable(hub, id, 'it does not list files like a model hub');
    return { files: siblings.map((file) => String(file?.rfilename)), ggufArchitecture: gguf?.architecture };
  };
  return askWithRetries({ hub, reporter, label: id }, id, ask);
}
