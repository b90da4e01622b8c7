// The intake turns a request's bytes into a checked, tokenized request. A small one is prepared on the event loop, in
// its key's turn (see pacing.ts). A larger one goes to one of two threads. A key gets one thread at a time, so the
// other is there for everyone else.

import { FairSemaphore } from '../../concurrency/fair-semaphore.js';
import type { ServedModel } from '../../requests/validation.js';
import type { Log } from '../../services/telemetry/log.js';
import { takeTurn } from '../pacing.js';
import { type RawCall, type ResultOf, startJob } from './intake-job.js';
import { IntakeThread } from './intake-thread.js';

const THREADS = 2;
/** A request of up to this size is prepared on the event loop. */
export const SMALL_BYTES = 8192;
/** A request of up to this size, such as a long conversation, does not wait in the same line as larger ones. */
export const MEDIUM_BYTES = 262_144;
/** The most names of unknown fields that are logged, since a client could make up new ones for ever. */
const MAX_LOGGED_FIELDS = 256;

/** Prepares requests without letting a large one block the event loop. The caller closes it. */
export class Intake {
  private readonly threads: readonly IntakeThread[];
  private readonly freeThreads = new FairSemaphore(THREADS, 1);
  private readonly loggedFields = new Set<string>();

  constructor(
    maxBodyMb: number,
    private readonly log: Log,
  ) {
    this.threads = Array.from({ length: THREADS }, () => new IntakeThread(maxBodyMb));
  }

  async prepare<Raw extends RawCall>(
    owner: string,
    raw: Raw,
    servedModel: ServedModel,
    clientGone: AbortSignal,
  ): Promise<ResultOf<Raw>> {
    // A token that an edge client has written costs as much to take in as several bytes of a prompt do.
    const size = raw.bytes.length + 32 * (raw.edge?.written.length ?? 0);
    const inline = size <= SMALL_BYTES ? await this.prepareInline(owner, raw, servedModel) : undefined;
    // A server with no keys cannot tell its callers apart, but a long conversation still need not wait behind megabytes.
    // Requests in one lane take turns at a thread, and lanes take turns with each other.
    const lane = owner || (size > MEDIUM_BYTES ? 'large' : 'medium');
    const prepared = inline ?? (await this.prepareOnThread(lane, raw, servedModel, clientGone));
    if (!inline) await takeTurn(owner);
    this.report(prepared.unknownFields ?? []);
    return prepared as ResultOf<Raw>;
  }

  close(): void {
    for (const thread of this.threads) thread.close();
  }

  /** A request whose client leaves while it waits is dropped. */
  private async prepareOnThread(
    lane: string,
    raw: RawCall,
    servedModel: ServedModel,
    clientGone: AbortSignal,
  ): Promise<ResultOf<RawCall>> {
    const release = await this.freeThreads.acquire(lane, clientGone);
    return this.threads
      .find(({ busy }) => !busy)!
      .prepare(raw, servedModel)
      .finally(release);
  }

  /** Prepares a request on the event loop. Returns undefined if it turns out to need a thread. */
  private async prepareInline(
    owner: string,
    raw: RawCall,
    servedModel: ServedModel,
  ): Promise<ResultOf<RawCall> | undefined> {
    await takeTurn(owner);
    const job = startJob(raw, servedModel);
    return job.needsThread ? undefined : job.finish();
  }

  private report(fields: readonly string[]): void {
    for (const field of fields) {
      if (this.loggedFields.has(field) || this.loggedFields.size === MAX_LOGGED_FIELDS) continue;
      this.loggedFields.add(field);
      this.log.warn(`a request has the unknown field ${JSON.stringify(field)}, which is ignored`);
    }
  }
}
