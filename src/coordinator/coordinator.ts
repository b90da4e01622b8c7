import { invalid, messageOf, OutriderError } from '../errors.js';
import { Bell, endsWithin } from '../services/async.js';
import type { Piece } from '../services/completion/completion.js';
import { type Offering, type ValidRequest, validate } from '../services/completion/request.js';
import type { GenerateRequest } from '../services/grpc/messages.js';
import { MAX_COMPLETIONS, REQUEST_OPTIONS } from '../services/options/generation.js';
import { fieldOf, settle } from '../services/options/option.js';
import type { ApiOptions } from '../services/options/service.js';
import { type RequestState, START } from '../services/store/request-store.js';
import type { Log } from '../services/telemetry/log.js';
import type { TraceCarrier } from '../services/telemetry/tracing.js';
import type { Backend } from './backend.js';
import { openingLog } from './edge/opening-log.js';
import { activate, Follower, failureIn, halt } from './follower.js';
import {
  isRequestId,
  newRequestId,
  parseRequest,
  type RequestKind,
  type Seat,
  type StoredRequest,
  versionOf,
} from './stored-request.js';
import { Transcript } from './transcript.js';
import type { WorkerPool } from './workers/worker-pool.js';

/** How long a call waits for Redis. */
const BACKEND_MS = 5000;

/** Who is calling, once an API has checked the key. */
export interface Caller {
  readonly owner: string;
  readonly trace: TraceCarrier;
}

export interface Submission {
  readonly kind: RequestKind;
  /** One for each prompt, alike in all else. */
  readonly prompts: readonly GenerateRequest[];
  readonly detached: boolean;
  readonly inspect?: boolean;
  /** For one completion that its client drafts for. `written` is the output that it goes on from. */
  readonly edge?: { readonly lockStep: boolean; readonly written: readonly number[] };
  /** Checks each prompt further, and adds to it. */
  refine?(request: ValidRequest): Promise<ValidRequest>;
}

export interface RequestStatus {
  readonly state: RequestState;
  readonly tokens: number;
  readonly error: string | undefined;
}

/** What both APIs offer: it checks requests, stores and queues them, and reads them back. A Dispatcher runs them. */
export class Coordinator {
  /** Set once it should get no new requests. */
  draining = false;
  private readonly followers = new Map<Follower, AbortController>();
  private readonly followerLeft = new Bell();
  private submitting = 0;

  constructor(
    private readonly model: Offering,
    private readonly pool: WorkerPool,
    private readonly backend: Backend,
    private readonly options: ApiOptions,
    private readonly log: Log,
  ) {
    backend.redis?.onReconnect(() => {
      for (const follower of this.followers.keys()) follower.doubt();
    });
  }

  /** The model, and what the workers offer now. */
  get offering(): Offering {
    const { targets, drafters, capacityTokens } = this.pool;
    const precision = targets[0]?.status?.target?.precision ?? this.model.precision;
    return { ...this.model, precision, drafters: [...drafters], capacityTokens };
  }

  /** Whether its requests outlive it. */
  get durable(): boolean {
    return this.backend.redis !== undefined;
  }

  /** Why no request can make progress, if none can. */
  get outage(): string | undefined {
    const { redis } = this.backend;
    if (redis && !redis.up) return 'Redis is unreachable';
    return this.pool.workers.some(({ status }) => status!.target) ? undefined : 'there is no target worker';
  }

  /** Why it should get no new requests, if it should not. */
  get trouble(): string | undefined {
    return this.draining ? 'the coordinator is stopping' : this.outage;
  }

  /** Unless it is detached, the caller goes on to follow it. */
  async submit({ owner, trace }: Caller, submission: Submission): Promise<StoredRequest> {
    const { kind, prompts, detached, inspect, edge, refine = async (valid) => valid } = submission;
    if (this.draining) throw new OutriderError('UNAVAILABLE', 'the coordinator is stopping');
    const { n, priority } = settle(REQUEST_OPTIONS, prompts[0]!, fieldOf);
    if (n * prompts.length > MAX_COMPLETIONS)
      throw invalid(`a request may ask for ${MAX_COMPLETIONS} completions, not ${n * prompts.length}`, { param: 'n' });
    await this.promptly(this.backend.charge(owner));
    const { offering, options } = this;
    const checked = await Promise.all(prompts.map((prompt) => validate(prompt, offering)).map(refine));
    const request: StoredRequest = {
      ...{ version: versionOf(checked), id: newRequestId(kind), owner, createdAt: Date.now(), trace },
      ...{ priority, detached, n, keepMs: 1000 * (detached ? options.resultTtl : options.resumeTtl) },
      prompts: checked.map((prompt) => ({
        ...prompt,
        ...(inspect && { inspect }),
        ...(edge && { edge: { lockStep: edge.lockStep } }),
      })),
    };
    await this.enqueue(request, edge ? openingLog(request.prompts[0]!, edge.written, offering) : []);
    const texts = options.logPrompts
      ? request.prompts.map(({ prompt }) => offering.tokenizer.decode(prompt))
      : undefined;
    this.log.event?.('request queued', { ...this.describe(request), n, priority, detached, prompts: texts });
    return request;
  }

  /** For whichever coordinator runs a search that names it. */
  shareCatalogue(key: string, packed: Buffer): Promise<void> {
    return this.promptly(this.backend.catalogues.put(key, packed));
  }

  /** Another key's request is not found, so nothing is learnt of it. */
  async find({ owner }: Caller, id: string): Promise<StoredRequest> {
    const body = isRequestId(id) ? await this.promptly(this.backend.store.body(id)) : undefined;
    const request = body === undefined ? undefined : parseRequest(body);
    if (request?.owner === owner) return request;
    const message = `request ${JSON.stringify(id.slice(0, 60))} was not found; it may have expired`;
    throw new OutriderError('NOT_FOUND', message, { reason: 'request_not_found' });
  }

  /** Throws for offsets that no client of this request can have. */
  checkOffsets({ prompts, n }: StoredRequest, offsets: readonly number[]): void {
    if (offsets.length > prompts.length * n)
      throw invalid(`there are ${offsets.length} offsets for ${prompts.length * n} completions`, { param: 'offset' });
    for (const [choice, offset] of offsets.entries()) {
      const { prompt, maxLength } = prompts[Math.floor(choice / n)]!;
      if (offset > maxLength - prompt.length + 1)
        throw invalid(`offset ${offset} is past the ${maxLength - prompt.length} tokens asked for`, {
          param: 'offset',
        });
    }
  }

  /** Its pieces from these offsets on. If the caller leaves early, a request that is not detached is paused. */
  async *follow(
    request: StoredRequest,
    offsets: readonly number[],
    left: AbortSignal,
    onSeat?: (seat: Seat) => void,
  ): AsyncGenerator<Piece> {
    const transcript = new Transcript(request, this.model.tokenizer, offsets, onSeat);
    const follower = new Follower(this.backend, request, transcript);
    const control = new AbortController();
    const leave = () => control.abort(left.reason);
    if (left.aborted) leave();
    left.addEventListener('abort', leave);
    const watchdog = this.watchForOutage(control);
    this.followers.set(follower, control);
    try {
      yield* follower.pieces(control.signal);
    } finally {
      clearInterval(watchdog);
      left.removeEventListener('abort', leave);
      const { ended, generated } = transcript;
      // A client that we are sending away will be back, on another coordinator.
      if (!ended && !request.detached && (left.aborted || !this.draining))
        halt(this.backend, request.id, 'paused').catch((error) => this.log.warn(messageOf(error)));
      const fields = { ...this.describe(request), completionTokens: generated, ms: Date.now() - request.createdAt };
      this.log.event?.(ended ? 'request delivered' : 'request left', fields);
      this.followers.delete(follower);
      this.followerLeft.ring();
    }
  }

  async status(request: StoredRequest): Promise<RequestStatus> {
    const reading = await this.promptly(this.backend.store.read(request.id, START));
    if (!reading) throw new OutriderError('NOT_FOUND', `request ${request.id} has expired`);
    const transcript = new Transcript(request, this.model.tokenizer);
    transcript.read(reading.entries);
    const error = reading.state === 'failed' ? failureIn(reading)?.message : undefined;
    return { state: reading.state, tokens: transcript.generated, error };
  }

  async cancel(request: StoredRequest): Promise<void> {
    await this.promptly(halt(this.backend, request.id, 'cancelled'));
  }

  /** Takes no new requests, gives its clients this long, and then sends those that are left away. */
  async drain(ms: number): Promise<void> {
    this.draining = true;
    await this.followerLeft.until(() => this.followers.size === 0, { ms });
    for (const control of this.followers.values())
      control.abort(new OutriderError('UNAVAILABLE', 'the coordinator is stopping'));
  }

  /** Requests that a worker has room for do not count as waiting. */
  private async enqueue(request: StoredRequest, log: readonly string[]): Promise<void> {
    const { maxQueue } = this.options;
    const ahead = this.submitting++;
    try {
      const room = this.pool.room;
      if ((await this.promptly(this.backend.queue.depth())) + ahead >= maxQueue + room) {
        const details = { reason: 'queue_full', retryAfterSeconds: 1 };
        throw new OutriderError(
          'RESOURCE_EXHAUSTED',
          `the queue is full: at most ${maxQueue} requests may wait`,
          details,
        );
      }
      await this.promptly(activate(this.backend, request, log));
    } finally {
      this.submitting--;
    }
  }

  private watchForOutage(control: AbortController): NodeJS.Timeout {
    let seconds = 0;
    return setInterval(() => {
      const { outage } = this;
      seconds = outage ? seconds + 1 : 0;
      if (seconds >= this.options.outageTimeout)
        control.abort(new OutriderError('UNAVAILABLE', `gave up after ${seconds} s: ${outage}`));
    }, 1000);
  }

  private async promptly<T>(work: Promise<T>): Promise<T> {
    if (this.backend.redis && !(await endsWithin(work, BACKEND_MS)))
      throw new OutriderError('UNAVAILABLE', 'Redis does not answer');
    return work;
  }

  private describe({ id, owner, prompts, trace }: StoredRequest): object {
    const promptTokens = prompts.reduce((sum, { prompt }) => sum + prompt.length, 0);
    return {
      requestId: id,
      key: owner.slice(0, 8) || undefined,
      traceId: trace.traceparent?.split('-')[1],
      promptTokens,
    };
  }
}
