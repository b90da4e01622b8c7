import { type Failure, OutriderError } from '../errors.js';
import { abortable, Bell } from '../services/async.js';
import type { Piece } from '../services/completion/completion.js';
import { type Reading, START } from '../services/store/request-store.js';
import type { Backend } from './backend.js';
import type { StoredRequest } from './stored-request.js';
import type { Transcript } from './transcript.js';

/** After this long with no news a follower makes sure that its request is still stored and queued. */
const CHECK_MS = 5000;

/** Makes sure that a request is stored, with this log if it was not, and that it is queued or running unless it has ended. */
export async function activate(
  { store, queue }: Backend,
  request: StoredRequest,
  log: readonly string[],
): Promise<void> {
  const { id, keepMs, detached, priority } = request;
  const job = await store.activate({ id, keepMs, detached, body: JSON.stringify(request) }, log);
  if (job) await queue.add(job, priority);
}

export async function halt({ store, queue }: Backend, id: string, state: 'paused' | 'cancelled'): Promise<void> {
  const job = await store.halt(id, { state });
  if (job) await queue.remove(job);
}

export function failureIn({ state, failure }: Reading): Failure | undefined {
  if (state === 'cancelled') return { code: 'CANCELLED', message: 'the request was cancelled' };
  return state === 'failed' ? JSON.parse(failure) : undefined;
}

/**
 * Reads a request's log for one client, whichever coordinator writes it. While it does, it keeps the request going:
 * it unpauses it, and if the store has lost it, stores it again with the log so far.
 */
export class Follower {
  private readonly bell = new Bell();
  private news = false;
  private doubtful = false;

  constructor(
    private readonly backend: Backend,
    private readonly request: StoredRequest,
    private readonly transcript: Transcript,
  ) {}

  /** For when the store may have lost something. */
  doubt(): void {
    this.doubtful = true;
    this.wake();
  }

  async *pieces(signal: AbortSignal): AsyncGenerator<Piece> {
    const { backend, request, transcript } = this;
    const watch = backend.store.watch(request.id, this.wake);
    let [cursor, log] = [START, [] as string[]];
    try {
      await abortable(watch.subscribed, signal);
      for (;;) {
        this.news = false;
        const reading = await abortable(backend.store.read(request.id, cursor), signal);
        if (reading) {
          if (reading.next.holder !== cursor.holder) log = [];
          for (const entry of reading.entries) log.push(entry);
          cursor = reading.next;
          yield* transcript.read(reading.entries);
          if (transcript.ended) return;
          const failure = failureIn(reading);
          if (failure) throw new OutriderError(failure.code, failure.message, { reason: `request_${reading.state}` });
        }
        if (!reading || reading.state === 'paused' || this.doubtful) {
          this.doubtful = false;
          await abortable(activate(backend, request, log), signal);
        }
        if (!(await this.bell.until(() => this.news, { ms: CHECK_MS, signal }))) this.doubtful = true;
        signal.throwIfAborted();
      }
    } finally {
      watch.stop();
    }
  }

  private readonly wake = (): void => {
    this.news = true;
    this.bell.ring();
  };
}
