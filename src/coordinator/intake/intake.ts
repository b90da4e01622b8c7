// Where requests come in. A small one is prepared on the event loop, in its key's turn. A larger one goes to a thread,
// and the very largest have a thread of their own, so that a long conversation never waits behind megabytes.
import { OutriderError } from '../../errors.js';
import type { Offering } from '../../services/completion/request.js';
import { FairSemaphore } from '../../services/fair-semaphore.js';
import type { Log } from '../../services/telemetry/log.js';
import { takeTurn } from '../pacing.js';
import { IntakeThread } from './intake-thread.js';
import { type PreparedRequest, parseRaw, prepare, type RawRequest } from './prepare.js';

export const SMALL_BYTES = 16_384;
const MEDIUM_BYTES = 262_144;
/** A template's time grows with the messages, however short they are. */
const SMALL_MESSAGES = 64;
/** How many requests that may be large are read into memory at once. The rest stay in their sockets. */
const UPLOADS = { total: 24, perKey: 8, waitSeconds: 30 };
/** A client could make up new names for ever. */
const MAX_LOGGED_FIELDS = 256;

/** The caller closes it. */
export class Intake {
  private readonly uploads = new FairSemaphore(UPLOADS.total, UPLOADS.perKey);
  private readonly medium = new IntakeThread(MEDIUM_BYTES / 1e6);
  private readonly large: IntakeThread;
  private readonly loggedFields = new Set<string>();

  constructor(
    maxBodyMb: number,
    private readonly log: Log,
  ) {
    this.large = new IntakeThread(maxBodyMb);
  }

  /** Waits until a request that may be large can be read. The caller frees the place once it has dropped the bytes. */
  async admitUpload(owner: string, left: AbortSignal): Promise<() => void> {
    const waiting = new AbortController();
    const message = `too many large requests are being read: ${UPLOADS.perKey} at once for each key`;
    const details = { reason: 'too_many_uploads', retryAfterSeconds: 1 };
    const timeOut = () => waiting.abort(new OutriderError('RESOURCE_EXHAUSTED', message, details));
    const timer = setTimeout(timeOut, 1000 * UPLOADS.waitSeconds);
    left.throwIfAborted();
    left.addEventListener('abort', () => waiting.abort(left.reason));
    return this.uploads.acquire(owner, waiting.signal).finally(() => clearTimeout(timer));
  }

  async prepare(owner: string, raw: RawRequest, offering: Offering, left: AbortSignal): Promise<PreparedRequest> {
    // A token that an edge client has written costs as much to take in as several bytes of a prompt do.
    const size = raw.bytes.length + 32 * (raw.edge?.written.length ?? 0);
    const inline = size <= SMALL_BYTES ? await this.prepareInline(owner, raw, offering) : undefined;
    const thread = size <= MEDIUM_BYTES ? this.medium : this.large;
    const prepared = inline ?? (await thread.prepare(owner, raw, offering, left));
    this.report(prepared.unknownFields ?? []);
    return prepared;
  }

  close(): void {
    this.medium.close();
    this.large.close();
  }

  /** Undefined if the request turns out to need a thread. */
  private async prepareInline(
    owner: string,
    raw: RawRequest,
    offering: Offering,
  ): Promise<PreparedRequest | undefined> {
    await takeTurn(owner);
    const parsed = parseRaw(raw, offering.name);
    const messages = parsed.prompts[0]!.chat?.messages.length ?? 0;
    return messages <= SMALL_MESSAGES ? prepare(parsed, raw, offering) : undefined;
  }

  private report(fields: readonly string[]): void {
    for (const field of fields) {
      if (this.loggedFields.has(field) || this.loggedFields.size === MAX_LOGGED_FIELDS) continue;
      this.loggedFields.add(field);
      this.log.warn(`a request has the unknown field ${JSON.stringify(field)}, which is ignored`);
    }
  }
}
