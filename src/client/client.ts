import { credentials } from '@grpc/grpc-js';
import { messageOf, OutriderError } from '../errors.js';
import { readStream, unary } from '../services/grpc/calls.js';
import type { DescribeModelResponse, Summary } from '../services/grpc/messages.js';
import { INTERNAL_TRANSPORT, TRANSPORT, v1 } from '../services/grpc/protos.js';
import { NO_TIME } from '../services/timing.js';
import type { CallOptions, Chunk, Completion, Outcome, Output, Request } from './types.js';
import { toWire } from './wire.js';

const ADDRESS = /^(\[[\w:.%]+\]|[\w.-]+):\d{1,5}$/;
const LOOPBACK = /^(127\.|localhost:|\[::1\])/;

function outcomeOf(summary: Summary, firstTokenMs: number, decodeMs: number): Outcome {
  const { finishReason, promptTokens, seed, rounds, drafted, accepted, roundsByDrafter, timing } = summary;
  return {
    finishReason: finishReason === 'FINISH_REASON_STOP' ? 'stop' : 'length',
    promptTokens,
    seed,
    stats: { rounds, drafted, accepted, firstTokenMs, decodeMs },
    roundsByDrafter,
    timing: timing ?? NO_TIME,
  };
}

function deadlineOf({ timeoutMs = Infinity }: CallOptions): { deadline: number } {
  if (typeof timeoutMs === 'number' && timeoutMs >= 0)
    return { deadline: timeoutMs < 2 ** 31 ? Date.now() + timeoutMs : Infinity };
  throw new OutriderError('INVALID_ARGUMENT', `timeoutMs must be a number from 0 up, not ${String(timeoutMs)}`);
}

/** A connection to a coordinator. Every failure is an OutriderError. The caller closes it. */
export class OutriderClient {
  private readonly service;

  /** `address` is HOST:PORT of the gRPC service. */
  constructor(private readonly address: string) {
    if (!ADDRESS.test(address) || Number(address.split(':').at(-1)) > 65535)
      throw new OutriderError('INVALID_ARGUMENT', `the server must be HOST:PORT, not ${JSON.stringify(address)}`);
    this.service = new v1.GenerateService(
      address,
      credentials.createInsecure(),
      LOOPBACK.test(address) ? INTERNAL_TRANSPORT : TRANSPORT,
    );
  }

  /** The completion piece by piece. Leaving the loop early cancels it. */
  async *stream(request: Request, options: CallOptions = {}): AsyncGenerator<Chunk> {
    const start = performance.now();
    let first: number | undefined;
    try {
      const call = this.service.Generate(toWire(request), deadlineOf(options));
      for await (const { summary, text, tokens, logprobs } of readStream(call, options.signal)) {
        const now = performance.now();
        first ??= now;
        yield { text, tokens, logprobs, ...(summary && { outcome: outcomeOf(summary, first - start, now - first) }) };
      }
    } catch (error) {
      throw this.located(error);
    }
  }

  /** The whole completion. `onText` sees it as it comes. */
  async generate(
    request: Request,
    options: CallOptions & { onText?: (text: string) => void } = {},
  ): Promise<Completion> {
    const pieces: Output[] = [];
    let outcome: Outcome | undefined;
    for await (const chunk of this.stream(request, options)) {
      pieces.push(chunk);
      outcome = chunk.outcome;
      if (chunk.text) options.onText?.(chunk.text);
    }
    if (!outcome) throw this.located(new OutriderError('UNAVAILABLE', 'the stream ended before the completion did'));
    const text = pieces.map((piece) => piece.text).join('');
    return {
      text,
      tokens: pieces.flatMap((piece) => piece.tokens),
      logprobs: pieces.flatMap((piece) => piece.logprobs),
      ...outcome,
    };
  }

  async describeModel(options: CallOptions = {}): Promise<DescribeModelResponse> {
    try {
      return await unary((done) => this.service.DescribeModel({}, deadlineOf(options), done), options.signal);
    } catch (error) {
      throw this.located(error);
    }
  }

  close(): void {
    this.service.close();
  }

  private located(error: unknown): OutriderError {
    if (!(error instanceof OutriderError)) return new OutriderError('FAILED_PRECONDITION', messageOf(error));
    if (error.code !== 'UNAVAILABLE') return error;
    const cause = error.message.includes('ECONNREFUSED') ? 'nothing is listening there' : error.message;
    return new OutriderError('UNAVAILABLE', `the server at ${this.address} is unavailable: ${cause}`);
  }
}
