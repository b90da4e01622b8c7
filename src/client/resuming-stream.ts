import { setTimeout as sleep } from 'node:timers/promises';
import type { ClientReadableStream, Metadata, ServiceError } from '@grpc/grpc-js';
import type { OutriderError } from '../errors.js';
import { readStream } from '../services/grpc/calls.js';
import type { GenerateRequest, GenerateResponse } from '../services/grpc/messages.js';
import { DURABLE_HEADER, FINAL_HEADER, REQUEST_ID_HEADER } from '../services/grpc/protos.js';
import { type Connection, deadlineOf, type Endpoint, NOT_LISTENING } from './connection.js';
import type { CallOptions, Chunk, ClientOptions } from './types.js';
import { outcomeOf } from './wire.js';

export const RESUME_MS = 30_000;
const RETRY_MS = 200;

/**
 * Streams one request's chunks. When a call is lost, it resumes from the last offsets on any coordinator that answers.
 */
export class ResumingStream {
  private readonly start = performance.now();
  private readonly deadline: number;
  /** The `performance.now()` of each completion's first chunk. */
  private readonly firstAt: number[] = [];
  private offsets: number[] = [];
  private requestId: string | undefined;
  /** Whether the request outlives its coordinator; undefined until one has answered. */
  private durable: boolean | undefined;
  /** Whether the server has given the request up, so that the call was not merely lost. */
  private final = false;
  /** The `performance.now()` since which no coordinator has answered. */
  private lostAt: number | undefined;

  constructor(
    private readonly connection: Connection,
    private readonly settings: ClientOptions,
    private readonly options: CallOptions,
  ) {
    this.deadline = deadlineOf(options);
  }

  generate(request: GenerateRequest): AsyncGenerator<Chunk> {
    return this.run(request);
  }

  resume(requestId: string, offsets: readonly number[]): AsyncGenerator<Chunk> {
    this.requestId = requestId;
    this.offsets = [...offsets];
    return this.run(undefined);
  }

  private async *run(request: GenerateRequest | undefined): AsyncGenerator<Chunk> {
    for (let failures = 1; ; failures++) {
      const endpoint = this.connection.current;
      try {
        for await (const response of this.responses(endpoint, request)) yield this.chunkOf(response);
        return;
      } catch (thrown) {
        const error = this.connection.failed(endpoint, thrown);
        if (!this.mayRetry(error, failures)) throw error;
        if (failures % this.connection.size === 0) await sleep(RETRY_MS);
      }
    }
  }

  private async *responses(
    { service }: Endpoint,
    request: GenerateRequest | undefined,
  ): AsyncGenerator<GenerateResponse> {
    const { requestId, offsets, deadline } = this;
    const metadata = this.connection.metadata();
    if (requestId === undefined) yield* this.read(service.Generate(request!, metadata, { deadline }));
    else
      for await (const { response } of this.read(service.Resume({ requestId, offsets }, metadata, { deadline })))
        yield response!;
  }

  private read<T>(call: ClientReadableStream<T>): AsyncGenerator<T> {
    call.on('metadata', (metadata: Metadata) => {
      const { [REQUEST_ID_HEADER]: id, [DURABLE_HEADER]: durable } = metadata.getMap();
      if (id === undefined) return;
      this.requestId = String(id);
      this.durable = durable === 'true';
      this.lostAt = undefined;
    });
    call.on('error', ({ metadata }: ServiceError) => {
      this.final = metadata?.get(FINAL_HEADER).length > 0;
    });
    return readStream(call, this.options.signal);
  }

  private chunkOf(response: GenerateResponse): Chunk {
    const { summary, text, reasoning, toolCalls, tokens, logprobs, choice, offset, requestId, draftMarks } = response;
    const now = performance.now();
    this.firstAt[choice] ??= now;
    while (this.offsets.length < choice) this.offsets.push(0);
    this.offsets[choice] = offset;
    const first = this.firstAt[choice]!;
    const outcome = summary && outcomeOf(summary, first - this.start, now - first);
    const parts = {
      ...(reasoning && { reasoning }),
      ...(toolCalls.length > 0 && { toolCalls }),
      ...(draftMarks?.includes('1') && { draftMarks }),
    };
    return { text, ...parts, tokens, logprobs, choice, offset, requestId, ...(outcome && { outcome }) };
  }

  private mayRetry({ code, message }: OutriderError, failures: number): boolean {
    if (code !== 'UNAVAILABLE') return false;
    if (this.durable === undefined) return failures < this.connection.size;
    if (this.final || (!this.durable && message.endsWith(NOT_LISTENING))) return false;
    this.lostAt ??= performance.now();
    return performance.now() - this.lostAt < (this.settings.resumeMs ?? RESUME_MS);
  }
}
