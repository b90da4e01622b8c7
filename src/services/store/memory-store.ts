import { EventEmitter } from 'node:events';
import { OutriderError } from '../../errors.js';
import {
  type Cursor,
  type Halt,
  type NewRequest,
  newJob,
  type Reading,
  type RequestState,
  type RequestStore,
  requestOf,
} from './request-store.js';

/** Past this many characters the oldest idle requests go early, unless they are detached. */
const MAX_SIZE = 256e6;

interface Entry extends NewRequest {
  state: RequestState;
  failure: string;
  job: string | undefined;
  holder: string;
  expiry: NodeJS.Timeout | undefined;
  readonly log: string[];
}

const sizeOf = ({ body, log }: Entry) => log.reduce((sum, { length }) => sum + length, body.length);

/** The store of a coordinator that has no Redis. */
export class MemoryStore implements RequestStore {
  private readonly requests = new Map<string, Entry>();
  private readonly changes = new EventEmitter().setMaxListeners(0);
  private readonly halts: ((job: string) => void)[] = [];
  private size = 0;

  constructor(private readonly maxSize = MAX_SIZE) {}

  async activate(request: NewRequest, log: readonly string[]): Promise<string | undefined> {
    const entry = this.requests.get(request.id) ?? this.insert(request, log);
    if (entry.state === 'paused') {
      clearTimeout(entry.expiry);
      Object.assign(entry, { state: 'queued', job: newJob(request.id) });
    }
    return entry.job;
  }

  async body(id: string): Promise<string | undefined> {
    return this.requests.get(id)?.body;
  }

  async read(id: string, cursor: Cursor): Promise<Reading | undefined> {
    const entry = this.requests.get(id);
    if (!entry) return undefined;
    const { state, failure, holder, log } = entry;
    const entries = log.slice(holder === cursor.holder ? cursor.index : 0);
    return { state, failure, entries, next: { holder, index: log.length } };
  }

  async claim(job: string, holder: string): Promise<{ body: string; log: readonly string[] } | undefined> {
    const entry = this.requests.get(requestOf(job));
    if (entry?.job !== job) return undefined;
    Object.assign(entry, { state: 'running', holder });
    return { body: entry.body, log: [...entry.log] };
  }

  async append(id: string, { holder, index }: Cursor, text: string, last: boolean): Promise<boolean> {
    const entry = this.requests.get(id);
    if (entry?.state !== 'running' || entry.holder !== holder || entry.log.length !== index) return false;
    entry.log.push(text);
    this.size += text.length;
    if (last) this.rest(entry, 'completed');
    this.changes.emit(id);
    return true;
  }

  async halt(id: string, { state, failure = '', job: only }: Halt): Promise<string | undefined> {
    const entry = this.requests.get(id);
    if (!entry || !(entry.job || entry.state === 'paused') || (only && only !== entry.job)) return undefined;
    const { job } = entry;
    entry.failure = failure;
    this.rest(entry, state);
    this.changes.emit(id);
    if (job) for (const listener of this.halts) listener(job);
    return job;
  }

  watch(id: string, listener: () => void): { subscribed: Promise<unknown>; stop(): void } {
    this.changes.on(id, listener);
    return { subscribed: Promise.resolve(), stop: () => this.changes.off(id, listener) };
  }

  onHalt(listener: (job: string) => void): void {
    this.halts.push(listener);
  }

  private insert(request: NewRequest, log: readonly string[]): Entry {
    for (const entry of this.requests.values()) {
      if (this.size < this.maxSize) break;
      if (!entry.job && !entry.detached) this.drop(entry);
    }
    if (this.size >= this.maxSize)
      throw new OutriderError('RESOURCE_EXHAUSTED', `stored requests fill their ${this.maxSize / 1e6} MB; try later`);
    const idle = { state: 'paused', failure: '', job: undefined, holder: '', expiry: undefined } as const;
    const entry: Entry = { ...request, ...idle, log: [...log] };
    this.requests.set(request.id, entry);
    this.size += sizeOf(entry);
    return entry;
  }

  private rest(entry: Entry, state: RequestState): void {
    clearTimeout(entry.expiry);
    Object.assign(entry, { state, job: undefined, expiry: setTimeout(() => this.drop(entry), entry.keepMs).unref() });
  }

  private drop(entry: Entry): void {
    clearTimeout(entry.expiry);
    this.requests.delete(entry.id);
    this.size -= sizeOf(entry);
  }
}
