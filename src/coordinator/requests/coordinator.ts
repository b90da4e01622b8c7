import { endsWithin, Notifier } from '../../concurrency/async.js';
import { invalid, messageOf, OutriderError } from '../../errors.js';
import type { CompletionDelta } from '../../requests/completion/completion-builder.js';
import type { RequestState } from '../../requests/request-state.js';
import type { ServedModel } from '../../requests/validation.js';
import type { Log } from '../../services/telemetry/log.js';
import type { TraceCarrier } from '../../services/telemetry/tracing.js';
import type { Intake } from '../intake/intake.js';
import type { PreparedRequest, RawRequest } from '../intake/prepare.js';
import { takeBacklogTurn, takeTurn } from '../pacing.js';
import type { ServiceSettings } from '../settings.js';
import type { StateBackend } from '../state/backend.js';
import { START } from '../state/store/request-store.js';
import { isRequestId, newRequestId, promptTokensOf, type StoredRequest, versionOf } from '../state/stored-request.js';
import type { SequenceScheduler } from '../workers/sequence-scheduler.js';
import type { WorkerPool } from '../workers/worker-pool.js';
import { KeyLimits } from './key-limits.js';
import { activate, failureIn, halt, LogReader } from './log-reader.js';
import type { RequestCache } from './request-cache.js';
import { Transcript, type TranscriptOptions } from './transcript.js';

/** How long a call waits for Redis. */
const BACKEND_MS = 5000;

/** Who is calling, once an API has checked the key. */
export interface Caller {
  readonly owner: string;
  readonly trace: TraceCarrier;
}

export interface CoordinatorParts {
  readonly pool: WorkerPool;
  readonly scheduler: SequenceScheduler;
  readonly backend: StateBackend;
  readonly requests: RequestCache;
  readonly intake: Intake;
  readonly log: Log;
}

export interface StoredRequestStatus {
  readonly state: RequestState;
  readonly tokens: number;
  readonly error: string | undefined;
}

/** What both APIs offer: it checks requests, stores and queues them, and reads them back. A Dispatcher runs them. */
export class Coordinator {
  /** Set once it should get no new requests. */
  draining = false;
  private readonly followers = new Map<LogReader, AbortController>();
  private readonly followerLeft = new Notifier();
  private readonly limits: KeyLimits;

  constructor(
    private readonly model: ServedModel,
    private readonly parts: CoordinatorParts,
    private readonly options: ServiceSettings,
  ) {
    const { backend } = parts;
    this.limits = new KeyLimits(backend.queue, options.maxQueue, options.keys.length);
    backend.redis?.onReconnect(() => {
      for (const follower of this.followers.keys()) follower.doubt();
    });
  }

  /** The model, and what the workers offer now. */
  get offering(): ServedModel {
    const { targets, drafters, capacityTokens } = this.parts.pool;
    const precision = targets[0]?.status?.target?.precision ?? this.model.precision;
    return { ...this.model, precision, drafters: [...drafters], capacityTokens };
  }

  /** Whether its requests outlive it. */
  get durable(): boolean {
    return this.parts.backend.redis !== undefined;
  }

  /** Why no request can make progress, if none can. */
  get outage(): string | undefined {
    const { redis } = this.parts.backend;
    if (redis && !redis.up) return 'Redis is unreachable';
    return this.parts.pool.workers.some(({ status }) => status!.target) ? undefined : 'there is no target worker';
  }

  /** Why it should get no new requests, if it should not. */
  get trouble(): string | undefined {
    return this.draining ? 'the coordinator is stopping' : this.outage;
  }

  /** Parses, checks and tokenizes a request, for `submit`. It counts against the key's rate. */
  async prepare({ owner }: Caller, raw: RawRequest, left: AbortSignal): Promise<PreparedRequest> {
    if (this.draining) throw new OutriderError('UNAVAILABLE', 'the coordinator is stopping');
    await this.promptly(this.parts.backend.charge(owner));
    return this.parts.intake.prepare(owner, raw, this.offering, left);
  }

  /** Stores and queues a request. Unless it is detached, the caller goes on to follow it. */
  async submit({ owner, trace }: Caller, prepared: PreparedRequest): Promise<StoredRequest> {
    const { kind, prompts, n, priority, detached = false } = prepared;
    const { options } = this;
    if (!detached) this.limits.checkOpenAnswers(owner);
    const request = this.parts.requests.add({
      ...{ version: versionOf(prompts), id: newRequestId(kind), owner, createdAt: Date.now(), trace },
      ...{ priority, detached, n, keepMs: 1000 * (detached ? options.resultTtl : options.resumeTtl), prompts },
    });
    const enqueue = () => activate(this.parts.backend, request, prepared.log);
    await this.promptly(this.limits.withQueuePlace(owner, this.parts.scheduler.room, enqueue));
    const texts = options.logPrompts ? await this.promptTexts(request) : undefined;
    this.parts.log.event?.('request queued', { ...this.describe(request), n, priority, detached, prompts: texts });
    return request;
  }

  /** For whichever coordinator runs a search that names it. */
  shareCatalogue(key: string, packed: Uint8Array): Promise<void> {
    return this.promptly(this.parts.backend.catalogues.put(key, Buffer.from(packed.buffer)));
  }

  /** Another key's request is not found, so nothing is learnt of it. */
  async find({ owner }: Caller, id: string): Promise<StoredRequest> {
    const request = isRequestId(id) ? await this.promptly(this.parts.requests.fetch(id, owner)) : undefined;
    if (request?.owner === owner) return request;
    const message = `request ${JSON.stringify(id.slice(0, 60))} was not found; it may have expired`;
    throw new OutriderError('NOT_FOUND', message, { reason: 'request_not_found' });
  }

  /** Throws for offsets that no client of this request can have, and for a key with too many answers open. */
  checkResumption({ prompts, n, owner }: StoredRequest, offsets: readonly number[]): void {
    this.limits.checkOpenAnswers(owner);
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
    options: Omit<TranscriptOptions, 'offsets'> = {},
  ): AsyncGenerator<CompletionDelta> {
    if (request.n * request.prompts.length > 1) await takeTurn(request.owner);
    const transcript = new Transcript(request, this.model.tokenizer, { ...options, offsets });
    const follower = new LogReader(this.parts.backend, request, transcript);
    const control = new AbortController();
    const leave = () => control.abort(left.reason);
    if (left.aborted) leave();
    left.addEventListener('abort', leave);
    const watchdog = this.watchForOutage(control);
    this.followers.set(follower, control);
    const closeAnswer = this.limits.openAnswer(request);
    try {
      yield* follower.pieces(control.signal);
    } finally {
      closeAnswer();
      clearInterval(watchdog);
      left.removeEventListener('abort', leave);
      const { ended, generated } = transcript;
      // A client that we are sending away will be back, on another coordinator.
      if (!ended && !request.detached && (left.aborted || !this.draining))
        halt(this.parts.backend, request.id, 'paused').catch((error) => this.parts.log.warn(messageOf(error)));
      const fields = { ...this.describe(request), completionTokens: generated, ms: Date.now() - request.createdAt };
      if (!options.choices) this.parts.log.event?.(ended ? 'request delivered' : 'request left', fields);
      this.followers.delete(follower);
      this.followerLeft.ring();
    }
  }

  async status(request: StoredRequest): Promise<StoredRequestStatus> {
    const progress = await this.promptly(this.parts.backend.store.progress(request.id));
    if (!progress) throw new OutriderError('NOT_FOUND', `request ${request.id} has expired`);
    const error = progress.state === 'failed' ? failureIn(progress)?.message : undefined;
    return { state: progress.state, tokens: progress.tokens ?? (await this.countTokens(request)), error };
  }

  async cancel(request: StoredRequest): Promise<void> {
    await this.promptly(halt(this.parts.backend, request.id, 'cancelled'));
  }

  /** Takes no new requests, gives its clients this long, and then sends those that are left away. */
  async drain(ms: number): Promise<void> {
    this.draining = true;
    await this.followerLeft.until(() => this.followers.size === 0, { ms });
    for (const control of this.followers.values())
      control.abort(new OutriderError('UNAVAILABLE', 'the coordinator is stopping'));
  }

  /** For a request whose count the store does not have. */
  private async countTokens(request: StoredRequest): Promise<number> {
    const transcript = new Transcript(request, this.model.tokenizer);
    for (let cursor = START; ; ) {
      const reading = await this.promptly(this.parts.backend.store.read(request.id, cursor));
      await takeBacklogTurn(request.owner);
      transcript.read(reading?.entries ?? []);
      if (!reading?.more) return transcript.generated;
      cursor = reading.next;
    }
  }

  private async promptTexts({ owner, prompts }: StoredRequest): Promise<string[]> {
    const texts: string[] = [];
    for (const { prompt } of prompts) {
      await takeTurn(owner);
      texts.push(this.model.tokenizer.decode(prompt));
    }
    return texts;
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
    if (this.parts.backend.redis && !(await endsWithin(work, BACKEND_MS)))
      throw new OutriderError('UNAVAILABLE', 'Redis does not answer');
    return work;
  }

  private describe(request: StoredRequest): object {
    const { id, owner, trace } = request;
    return {
      requestId: id,
      key: owner.slice(0, 8) || undefined,
      traceId: trace.traceparent?.split('-')[1],
      promptTokens: promptTokensOf(request),
    };
  }
}
