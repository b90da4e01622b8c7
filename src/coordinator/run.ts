import { setMaxListeners } from 'node:events';
import { type Failure, failureOf } from '../errors.js';
import type { Tokenizer } from '../model/text/tokenizer.js';
import { type Completion, progressOf } from '../services/completion/completion.js';
import type { RequestStore } from '../services/store/request-store.js';
import type { Log } from '../services/telemetry/log.js';
import { carrierOf, endSpan, startSpan, type TraceCarrier } from '../services/telemetry/tracing.js';
import type { CatalogueShelf } from './catalogue-shelf.js';
import type { Metrics } from './metrics.js';
import type { Entry, StoredRequest } from './stored-request.js';
import { Transcript } from './transcript.js';
import { Decoder } from './workers/decoder.js';
import type { WorkerPool } from './workers/worker-pool.js';

export interface RunContext {
  readonly tokenizer: Tokenizer;
  readonly catalogues: CatalogueShelf;
  readonly pool: WorkerPool;
  readonly store: RequestStore;
  readonly metrics: Metrics;
  readonly log: Log;
}

/** Why a run was cut short: its request was paused or ended, or its job should go back in the queue. */
export type Interruption = 'halted' | 'give-back';

/** One coordinator's turn at a request. It decodes whatever the log lacks, and appends it. */
export class Run {
  private readonly transcript: Transcript;
  private written: number;
  private writing = Promise.resolve();

  /** Aborting `control` with an Interruption ends the run. */
  constructor(
    private readonly request: StoredRequest,
    log: readonly string[],
    private readonly holder: string,
    private readonly control: AbortController,
    private readonly context: RunContext,
  ) {
    this.transcript = new Transcript(request, context.tokenizer);
    this.transcript.read(log);
    this.written = log.length;
    setMaxListeners(0, control.signal);
  }

  /** Every completion is in line for a target by the time that this returns. Rejects if the run fails or is cut short. */
  async toEnd(): Promise<void> {
    const { id, createdAt, trace: parent } = this.request;
    const attributes = { 'outrider.request_id': id };
    if (this.written === 0) {
      startSpan('queue', { parent, attributes, startTime: Math.min(createdAt, Date.now()) }).end();
      this.context.metrics.dequeued(createdAt);
    }
    const span = startSpan('run', { parent, attributes, kind: 'CONSUMER' });
    const { completions } = this.transcript;
    let failure: Failure | undefined;
    try {
      await Promise.all(completions.map((completion, choice) => this.complete(completion, choice, carrierOf(span))));
    } catch (error) {
      failure = this.control.signal.aborted ? { code: 'CANCELLED', message: '' } : failureOf(error);
      throw error;
    } finally {
      endSpan(span.setAttribute('gen_ai.usage.output_tokens', this.transcript.generated), failure);
    }
  }

  private async complete(completion: Completion, choice: number, trace: TraceCarrier): Promise<void> {
    if (completion.summary) return;
    const { pool, log, metrics, catalogues } = this.context;
    const meter = metrics.meter(completion, this.request.createdAt);
    const decoder = new Decoder(completion, {
      pool,
      log,
      trace,
      catalogues,
      scope: this.request.owner,
      onFailover: meter.failover,
      onSeat: (seat) => this.append({ ...progressOf(completion.tokens.length, [], { choice }), seat }),
    });
    try {
      for await (const response of decoder.decode(this.control.signal)) {
        const progress = { ...response, choice };
        completion.take(progress, meter.round);
        meter.reported(progress);
        await this.append(progress);
      }
    } finally {
      meter.stop();
    }
  }

  /** The store refuses if it has lost entries, or if another coordinator has the job. The next claim settles either. */
  private append(entry: Entry): Promise<void> {
    const [cursor, last] = [{ holder: this.holder, index: this.written++ }, this.transcript.ended];
    this.writing = this.writing.then(async () => {
      if (await this.context.store.append(this.request.id, cursor, JSON.stringify(entry), last)) return;
      this.control.abort('give-back' satisfies Interruption);
      this.control.signal.throwIfAborted();
    });
    return this.writing;
  }
}
