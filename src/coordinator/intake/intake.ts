// Where requests come in. A small one is prepared on the event loop, in its key's turn. A larger one goes to one of two
// threads. A key gets one at a time, so the other is there for everyone else.

import { FairSemaphore } from '../../concurrency/fair-semaphore.js';
import type { ServedModel } from '../../requests/validation.js';
import type { Log } from '../../services/telemetry/log.js';
import { takeTurn } from '../pacing.js';
import { IntakeThread } from './intake-thread.js';
import { type PreparedRequest, parseRaw, prepare, type RawRequest } from './prepare.js';

const THREADS = 2;
/** A request of up to this size is prepared on the event loop. */
export const SMALL_BYTES = 8192;
/** One of up to this size, such as a long conversation, does not share a line with larger ones. */
export const MEDIUM_BYTES = 262_144;
/** A template's time grows with the messages, however short they are. */
const SMALL_MESSAGES = 64;
/** A client could make up new names for ever. */
const MAX_LOGGED_FIELDS = 256;

/** The caller closes it. */
export class Intake {
  private readonly threads: readonly IntakeThread[];
  private readonly turns = new FairSemaphore(THREADS, 1);
  private readonly loggedFields = new Set<string>();

  constructor(
    maxBodyMb: number,
    private readonly log: Log,
  ) {
    this.threads = Array.from({ length: THREADS }, () => new IntakeThread(maxBodyMb));
  }

  async prepare(owner: string, raw: RawRequest, offering: ServedModel, left: AbortSignal): Promise<PreparedRequest> {
    // A token that an edge client has written costs as much to take in as several bytes of a prompt do.
    const size = raw.bytes.length + 32 * (raw.edge?.written.length ?? 0);
    const inline = size <= SMALL_BYTES ? await this.prepareInline(owner, raw, offering) : undefined;
    // A server with no keys cannot tell its callers apart, but a long conversation still need not wait behind megabytes.
    const lane = owner || (size > MEDIUM_BYTES ? 'large' : 'medium');
    const prepared = inline ?? (await this.prepareOnThread(lane, raw, offering, left));
    if (!inline) await takeTurn(owner);
    this.report(prepared.unknownFields ?? []);
    return prepared;
  }

  close(): void {
    for (const thread of this.threads) thread.close();
  }

  /** A request whose client leaves while it waits is dropped. */
  private async prepareOnThread(
    lane: string,
    raw: RawRequest,
    offering: ServedModel,
    left: AbortSignal,
  ): Promise<PreparedRequest> {
    const release = await this.turns.acquire(lane, left);
    return this.threads
      .find(({ busy }) => !busy)!
      .prepare(raw, offering)
      .finally(release);
  }

  /** Undefined if the request turns out to need a thread. */
  private async prepareInline(
    owner: string,
    raw: RawRequest,
    offering: ServedModel,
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
