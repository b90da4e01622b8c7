import { EventEmitter } from 'node:events';
import { Tally } from '../../../concurrency/tally.js';
import { OutriderError } from '../../../errors.js';
import type { RequestState } from '../../../requests/request-state.js';
import {
  type Cursor,
  type LogPage,
  type NewRequest,
  newJob,
  pageOf,
  type RequestProgress,
  type RequestStore,
  requestOf,
  type StopOrder,
} from './request-store.js';

/** Requests that are running may pass a limit by this factor. Then the next one to write fails. */
const OVERRUN = 1.25;
/** A key's idle requests start to go once it has filled this share of its own limit. */
const IDLE_SHARE = 0.5;

interface Entry extends NewRequest {
  readonly body: string;
  readonly owner: string;
  tokens: number | undefined;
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
  /** The size of each key's stored requests, in characters. */
  private readonly sizes = new Tally();

  /** Past either size, in characters, the oldest idle requests go early, unless they are detached. */
  constructor(
    private readonly maxSize = Infinity,
    private readonly maxSizePerKey = maxSize,
  ) {}

  async activate(request: NewRequest, log: readonly string[]): Promise<string | undefined> {
    const entry = this.requests.get(request.id) ?? this.insert(request, log);
    if (entry?.state === 'paused') {
      clearTimeout(entry.expiry);
      Object.assign(entry, { state: 'queued', job: newJob(request) });
    }
    return entry?.job;
  }

  async body(id: string): Promise<string | undefined> {
    return this.requests.get(id)?.body;
  }

  async read(id: string, cursor: Cursor): Promise<LogPage | undefined> {
    const entry = this.requests.get(id);
    if (!entry) return undefined;
    const { state, failure, holder, log } = entry;
    const from = holder === cursor.holder ? cursor.index : 0;
    const entries = pageOf(log, from);
    const index = Math.min(log.length, from + entries.length);
    return { state, failure, entries, next: { holder, index }, more: index < log.length };
  }

  async progress(id: string): Promise<RequestProgress | undefined> {
    const entry = this.requests.get(id);
    return entry && { state: entry.state, failure: entry.failure, tokens: entry.tokens };
  }

  async claim(job: string, holder: string): Promise<{ body: string; log: readonly string[] } | undefined> {
    const entry = this.requests.get(requestOf(job));
    if (entry?.job !== job) return undefined;
    Object.assign(entry, { state: 'running', holder });
    return { body: entry.body, log: pageOf(entry.log, 0) };
  }

  async append(id: string, { holder, index }: Cursor, text: string, last: boolean, tokens?: number): Promise<boolean> {
    const entry = this.requests.get(id);
    if (entry?.state !== 'running' || entry.holder !== holder || entry.log.length !== index) return false;
    this.makeRoom(entry.owner, OVERRUN);
    entry.log.push(text);
    entry.tokens = tokens;
    this.sizes.add(entry.owner, text.length);
    if (last) this.makeIdle(entry, 'completed');
    this.changes.emit(id);
    return true;
  }

  async halt(id: string, { state, failure = '', job: only }: StopOrder): Promise<string | undefined> {
    const entry = this.requests.get(id);
    if (!entry || !(entry.job || entry.state === 'paused') || (only && only !== entry.job)) return undefined;
    const { job } = entry;
    entry.failure = failure;
    this.makeIdle(entry, state);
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

  private insert({ body, owner = '', ...request }: NewRequest, log: readonly string[]): Entry | undefined {
    if (body === undefined) return undefined;
    this.makeRoom(owner, 1);
    const idle = { state: 'paused', failure: '', job: undefined, holder: '', expiry: undefined } as const;
    const entry: Entry = { ...request, ...idle, body, owner, log: [...log], tokens: log.length > 0 ? undefined : 0 };
    this.requests.set(request.id, entry);
    this.sizes.add(entry.owner, sizeOf(entry));
    return entry;
  }

  /** Drops idle requests to keep the key, and the store, under its limit. Throws if either stays `slack` times over. */
  private makeRoom(owner: string, slack: number): void {
    const { maxSize, maxSizePerKey } = this;
    const full = (whose: string, limit: number) =>
      new OutriderError(
        'RESOURCE_EXHAUSTED',
        `${whose}stored requests fill their ${limit / 1e6} MB; try later, or raise --store-mb`,
      );
    if (maxSizePerKey < maxSize) {
      const ownSize = () => this.sizes.of(owner);
      this.dropIdleWhile(() => ownSize() >= IDLE_SHARE * maxSizePerKey, owner);
      if (ownSize() >= slack * maxSizePerKey) throw full("the key's ", maxSizePerKey);
    }
    this.dropIdleWhile(() => this.sizes.total >= maxSize);
    if (this.sizes.total >= slack * maxSize) throw full('', maxSize);
  }

  /** Oldest first, and only this key's if one is given. One that is being read is not idle. */
  private dropIdleWhile(isTooFull: () => boolean, owner?: string): void {
    for (const entry of this.requests.values()) {
      if (!isTooFull()) return;
      const isIdle = !entry.job && !entry.detached && this.changes.listenerCount(entry.id) === 0;
      if (isIdle && entry.owner === (owner ?? entry.owner)) this.drop(entry);
    }
  }

  /** Ends the request's job, and drops the request after its `keepMs` unless it is activated again. */
  private makeIdle(entry: Entry, state: RequestState): void {
    clearTimeout(entry.expiry);
    Object.assign(entry, { state, job: undefined, expiry: setTimeout(() => this.drop(entry), entry.keepMs).unref() });
  }

  private drop(entry: Entry): void {
    clearTimeout(entry.expiry);
    this.requests.delete(entry.id);
    this.sizes.add(entry.owner, -sizeOf(entry));
  }
}
