import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { endsWithin } from '../../concurrency/async.js';
import { type ErrorDetails, type Failure, invalid, OutriderError } from '../../errors.js';
import type { Tokenizer } from '../../model/text/tokenizer.js';
import type { ServedModel } from '../../requests/validation.js';
import type { RawCall, ResultOf } from './intake-job.js';

/**
 * The thread's entry point. The path goes through the package's root, so that it leads to the built file even when this
 * one runs as TypeScript.
 */
const ENTRY = new URL('../../../dist/coordinator/intake/thread-main.js', import.meta.url);
/** The time and the heap that one request may take. Real ones need far less, unless a chat template is very slow. */
const DEADLINE_SECONDS = { base: 20, perMb: 2 };
const HEAP_MB = { base: 256, perMb: 24, young: 8 };

const GRPC_HEADER_BYTES = 5;

export type ThreadSettings = Pick<Tokenizer, 'source' | 'settings'>;

export interface ThreadJob {
  readonly raw: RawCall;
  readonly servedModel: Omit<ServedModel, 'tokenizer' | 'catalogues'>;
}

export type ThreadReply = { prepared: ResultOf<RawCall> } | { failure: Failure; details: ErrorDetails };

/** A thread that prepares one request at a time. It starts when it is first needed. The caller closes it. */
export class IntakeThread {
  busy = false;
  private worker: Worker | undefined;

  /** `maxMb` is the size of the largest request that it will get. */
  constructor(private readonly maxMb: number) {}

  async prepare(raw: RawCall, servedModel: ServedModel): Promise<ResultOf<RawCall>> {
    const { tokenizer, catalogues: _, ...cloneable } = servedModel;
    this.busy = true;
    try {
      const reply = await this.run({ raw, servedModel: cloneable }, tokenizer);
      if ('prepared' in reply) return reply.prepared;
      throw new OutriderError(reply.failure.code, reply.failure.message, reply.details);
    } finally {
      this.busy = false;
    }
  }

  close(): void {
    void this.worker?.terminate();
    this.worker = undefined;
  }

  private async run(job: ThreadJob, tokenizer: Tokenizer): Promise<ThreadReply> {
    this.worker ??= this.start(tokenizer);
    const seconds = Math.round(DEADLINE_SECONDS.base + (DEADLINE_SECONDS.perMb * job.raw.bytes.length) / 1e6);
    const answered = once(this.worker, 'message');
    // Bytes that have a buffer to themselves, but for gRPC's header, are moved and not copied.
    const { buffer, length } = job.raw.bytes;
    this.worker.postMessage(
      job,
      length > Buffer.poolSize && buffer.byteLength - length <= GRPC_HEADER_BYTES ? [buffer as ArrayBuffer] : [],
    );
    try {
      if (await endsWithin(answered, 1000 * seconds)) return (await answered)[0];
      throw invalid(`reading the request took over ${seconds} s, which is the limit for its size`);
    } catch (error) {
      this.close();
      if ((error as NodeJS.ErrnoException).code !== 'ERR_WORKER_OUT_OF_MEMORY') throw error;
      throw invalid(`reading the request took over ${this.heapMb} MB of memory, which is the limit`);
    }
  }

  private get heapMb(): number {
    return Math.round(HEAP_MB.base + HEAP_MB.perMb * this.maxMb);
  }

  private start({ source, settings }: Tokenizer): Worker {
    const worker = new Worker(ENTRY, {
      workerData: { source, settings } satisfies ThreadSettings,
      resourceLimits: { maxOldGenerationSizeMb: this.heapMb, maxYoungGenerationSizeMb: HEAP_MB.young },
    });
    // The request under way reports the error, so here the thread only needs closing.
    worker.on('error', () => this.worker === worker && this.close()).unref();
    return worker;
  }
}
