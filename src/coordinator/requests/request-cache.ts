import { FairSemaphore } from '../../concurrency/fair-semaphore.js';
import { takeTurn } from '../pacing.js';
import type { RequestStore } from '../state/store/request-store.js';
import { parseRequest, type StoredRequest } from '../state/stored-request.js';

/** How many bodies are fetched at once, in all and for one key. */
const FETCHES = { total: 16, perKey: 2 };

/**
 * A stored request never changes, and its prompts may take megabytes. So its run and all its readers share one parsed
 * copy, for as long as any of them holds it.
 */
export class RequestCache {
  private readonly parsed = new Map<string, WeakRef<StoredRequest>>();
  private readonly collected = new FinalizationRegistry<string>((id) => {
    if (!this.parsed.get(id)?.deref()) this.parsed.delete(id);
  });
  private readonly fetches = new FairSemaphore(FETCHES.total, FETCHES.perKey);

  constructor(private readonly store: RequestStore) {}

  add(request: StoredRequest): StoredRequest {
    this.parsed.set(request.id, new WeakRef(request));
    this.collected.register(request, request.id);
    return request;
  }

  /**
   * Returns the shared copy of a request, parsing `body` if there is none. `body` is what the store holds under this
   * id.
   */
  parse(id: string, body: string): StoredRequest {
    return this.parsed.get(id)?.deref() ?? this.add(parseRequest(body));
  }

  /** Returns a request, or undefined if the store does not have it. `caller` is the key whose turn the work takes. */
  async fetch(id: string, caller: string): Promise<StoredRequest | undefined> {
    const release = await this.fetches.acquire(caller);
    try {
      const known = this.parsed.get(id)?.deref();
      if (known) return (await this.store.progress(id)) && known;
      const body = await this.store.body(id);
      await takeTurn(caller);
      return body === undefined ? undefined : this.parse(id, body);
    } finally {
      release();
    }
  }
}
