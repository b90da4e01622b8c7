import { invalid } from '../errors.js';
import { addCallDelta } from '../requests/reply/reply-parser.js';
import { unary } from '../services/grpc/calls.js';
import type {
  DescribeModelResponse,
  GetStatusResponse,
  RecommendResponse,
  SubmitResponse,
} from '../services/grpc/messages.js';
import { Connection } from './connection.js';
import { ResumingStream } from './resuming-stream.js';
import type {
  CallOptions,
  Chunk,
  ClientOptions,
  Completion,
  Recommendations,
  RecommendRequest,
  Request,
  RequestStatus,
  ToolCallDelta,
} from './types.js';
import { toSearchWire, toWire } from './wire.js';

type WithText = CallOptions & { onText?: (text: string, choice: number) => void };

function completionOf(chunks: readonly Chunk[]): Completion {
  const reasoning = chunks.map((chunk) => chunk.reasoning ?? '').join('');
  const calls: ToolCallDelta[] = [];
  for (const delta of chunks.flatMap((chunk) => chunk.toolCalls ?? [])) addCallDelta(calls, delta);
  const toolCalls = calls.map(({ id = '', name = '', arguments: text }) => ({ id, name, arguments: text }));
  return {
    text: chunks.map(({ text }) => text).join(''),
    ...(reasoning && { reasoning }),
    ...(toolCalls.length > 0 && { toolCalls }),
    tokens: chunks.flatMap(({ tokens }) => tokens),
    logprobs: chunks.flatMap(({ logprobs }) => logprobs),
    ...chunks.at(-1)!.outcome!,
  };
}

async function gather(stream: AsyncIterable<Chunk>, { onText }: WithText): Promise<Completion[]> {
  const choices: Chunk[][] = [];
  for await (const chunk of stream) {
    choices[chunk.choice] ??= [];
    choices[chunk.choice]!.push(chunk);
    if (chunk.text) onText?.(chunk.text, chunk.choice);
  }
  return choices.map(completionOf);
}

/** A connection to a coordinator, or to several of one cluster. Every failure is an OutriderError. The caller closes it. */
export class OutriderClient {
  private readonly connection: Connection;

  /** An address is HOST:PORT of the gRPC service. When one is unavailable, the next is used. */
  constructor(
    address: string | readonly string[],
    private readonly options: ClientOptions = {},
  ) {
    this.connection = new Connection([address].flat(), options);
  }

  /**
   * Streams the request's completions piece by piece, and resumes if the connection is lost. Leaving the loop early
   * stops them.
   */
  async *stream(request: Request, options: CallOptions = {}): AsyncGenerator<Chunk> {
    yield* new ResumingStream(this.connection, this.options, options).generate(toWire(request));
  }

  /** Returns the whole completion. `onText` is called with each piece of text as it comes. */
  async generate(request: Request, options: WithText = {}): Promise<Completion> {
    if ((request?.n ?? 1) > 1) throw invalid('generate gives one completion; use generateAll for an n above 1');
    return (await this.generateAll(request, options))[0]!;
  }

  /** Returns all `n` completions, in order. */
  generateAll(request: Request, options: WithText = {}): Promise<Completion[]> {
    return gather(this.stream(request, options), options);
  }

  /** Queues a request that runs whether or not anyone reads it, and returns its id. */
  async submit(request: Request, options: CallOptions = {}): Promise<string> {
    const wire = { request: toWire(request) };
    const { requestId } = await this.connection.call(options, (service, ...rest) =>
      unary<SubmitResponse>((done) => service.Submit(wire, ...rest, done), options.signal),
    );
    return requestId;
  }

  /**
   * Streams a request's pieces after these offsets, one for each completion. With no offsets it streams from the start.
   */
  async *resume(requestId: string, offsets: readonly number[] = [], options: CallOptions = {}): AsyncGenerator<Chunk> {
    if (!Array.isArray(offsets) || offsets.some((offset) => offset !== offset >>> 0))
      throw invalid('offsets must be a list of whole numbers, one for each completion');
    yield* new ResumingStream(this.connection, this.options, options).resume(requestId, offsets);
  }

  /** Waits for a request's completions. */
  collect(requestId: string, options: WithText = {}): Promise<Completion[]> {
    return gather(this.resume(requestId, [], options), options);
  }

  async status(requestId: string, options: CallOptions = {}): Promise<RequestStatus> {
    const { state, tokens, error } = await this.connection.call(options, (service, ...rest) =>
      unary<GetStatusResponse>((done) => service.GetStatus({ requestId }, ...rest, done), options.signal),
    );
    const name = state.replace('REQUEST_STATE_', '').toLowerCase() as RequestStatus['state'];
    return { state: name, tokens, ...(error && { error }) };
  }

  /** Ends a request for good. */
  async cancel(requestId: string, options: CallOptions = {}): Promise<void> {
    await this.connection.call(options, (service, ...rest) =>
      unary<object>((done) => service.Cancel({ requestId }, ...rest, done), options.signal),
    );
  }

  /** Finds the likeliest continuations by beam search. */
  async recommend(request: RecommendRequest, options: CallOptions = {}): Promise<Recommendations> {
    const wire = toSearchWire(request);
    const { stats, ...found } = await this.connection.call(options, (service, ...rest) =>
      unary<RecommendResponse>((done) => service.Recommend(wire, ...rest, done), options.signal),
    );
    return { ...found, stats: stats! };
  }

  describeModel(options: CallOptions = {}): Promise<DescribeModelResponse> {
    return this.connection.call(options, (service, ...rest) =>
      unary((done) => service.DescribeModel({}, ...rest, done), options.signal),
    );
  }

  close(): void {
    this.connection.close();
  }
}
