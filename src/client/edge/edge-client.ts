import { abortable, Notifier } from '../../concurrency/async.js';
import { invalid, OutriderError } from '../../errors.js';
import { readArchitecture } from '../../model/families/index.js';
import { Tokenizer } from '../../model/text/tokenizer.js';
import { LINK_TIMEOUT } from '../../options/edge.js';
import { option, settle, whole } from '../../options/option.js';
import type { ServedModel } from '../../requests/validation.js';
import { preparedProfile } from '../../runtime/runner-spec.js';
import { CANCELLED, unary } from '../../services/grpc/calls.js';
import type { DescribeModelResponse, ListDraftersResponse } from '../../services/grpc/messages.js';
import { deadlineOf } from '../connection.js';
import { RESUME_MS } from '../resuming-stream.js';
import { chooseDrafter } from './choose-drafter.js';
import { DrafterProcess } from './drafter-process.js';
import { EdgeRun, type EdgeRunContext } from './edge-run.js';
import { prepareEdgeRequest } from './prepare-request.js';
import type { EdgeCallOptions, EdgeChunk, EdgeClientOptions, EdgeCompletion, EdgeRequest } from './types.js';
import { Uplink } from './uplink.js';

const CONNECT_MS = 10_000;
const TIMEOUTS = { linkTimeoutMs: LINK_TIMEOUT, resumeMs: option(whole(0), '', RESUME_MS) };

/** Asks which drafters and which model the server has. It tries each coordinator once. */
async function describeServer(
  uplink: Uplink,
  signal: AbortSignal | undefined,
): Promise<[ListDraftersResponse, DescribeModelResponse]> {
  for (let tried = 1; ; tried++) {
    const { coordinator } = uplink;
    try {
      return await Promise.all([
        coordinator.listDrafters(CONNECT_MS, signal),
        coordinator.connection.call({}, (service, ...rest) =>
          unary<DescribeModelResponse>((done) => service.DescribeModel({}, ...rest, done), signal),
        ),
      ]);
    } catch (error) {
      if ((error as OutriderError).code !== 'UNAVAILABLE' || tried === uplink.addresses.length) throw error;
      uplink.abandon(coordinator);
    }
  }
}

/** Drafts on this machine, and has a server verify. Every failure is an OutriderError. The caller closes it. */
export class EdgeClient {
  private readonly running = new Set<AbortController>();
  private closed = false;

  private constructor(
    private readonly context: EdgeRunContext,
    private readonly served: ServedModel,
    /** Whether its drafter can write a text by itself. If not, it waits an outage out. */
    readonly canGoAlone: boolean,
  ) {}

  /** Fetches the drafter unless it is cached, and loads it. An address is HOST:PORT of a coordinator's gRPC service. */
  static async connect(address: string | readonly string[], options: EdgeClientOptions = {}): Promise<EdgeClient> {
    const addresses = [address].flat();
    const timeouts = settle(TIMEOUTS, options, String);
    const { link, signal, reporter } = options;
    const direct = new Uplink(addresses, options);
    let process: DrafterProcess | undefined;
    try {
      const [{ drafters, modelIdentity, ...chat }, { model, precision }] = await describeServer(direct, signal);
      const drafter = await chooseDrafter(direct, model, drafters, options);
      const [spec] = drafter.spec.drafters;
      if (spec?.runner && !preparedProfile(spec.runner)) reporter?.info(`Converting ${drafter.name} for this machine…`);
      process = new DrafterProcess(drafter.spec);
      const loading = abortable(process.ready(), signal ?? new AbortController().signal);
      loading.catch(() => {});
      const architecture = readArchitecture(drafter.target);
      const tokenizer = new Tokenizer(drafter.target, chat);
      const served: ServedModel = {
        name: model,
        precision,
        architecture,
        tokenizer,
        drafters: [],
        treePolicy: 'auto',
        treeSize: 'auto',
      };
      const canGoAlone = await loading;
      const detours =
        link && new Map(await Promise.all(addresses.map(async (each) => [each, await link.open(each)] as const)));
      const uplink = detours ? new Uplink(addresses, options, detours) : direct;
      if (detours) direct.close();
      return new EdgeClient({ ...timeouts, uplink, process, drafter, tokenizer, modelIdentity }, served, canGoAlone);
    } catch (error) {
      direct.close();
      await process?.stop();
      throw signal?.aborted ? new OutriderError(CANCELLED.code, CANCELLED.message) : error;
    }
  }

  /** The name of the server's model. */
  get model(): string {
    return this.served.name;
  }

  /** The name of the drafter that was chosen. */
  get drafter(): string {
    return this.context.drafter.name;
  }

  /** Streams the completion piece by piece. Leaving the loop early stops it. */
  async *stream(request: EdgeRequest, options: EdgeCallOptions = {}): AsyncGenerator<EdgeChunk> {
    if (this.closed) throw new OutriderError('FAILED_PRECONDITION', 'the client is closed');
    const prepared = prepareEdgeRequest(request, this.served);
    if (prepared.isPrivate && !this.canGoAlone)
      throw invalid(`${this.drafter} cannot write a text alone, as a private suffix needs; use another drafter`);
    const { control, end } = this.begin(options);
    // The run goes on while the caller is busy, and its chunks are queued, because the target and the link will not
    // wait.
    const chunks: EdgeChunk[] = [];
    const changes = new Notifier();
    const onChunk = (chunk: EdgeChunk) => {
      chunks.push(chunk);
      changes.notify();
    };
    try {
      await abortable(this.context.process.ready(), control.signal);
      const run = new EdgeRun(
        prepared,
        this.context,
        { onChunk, onLink: (up) => options.onLink?.(up) },
        control,
      ).toEnd();
      let ended = false;
      run
        .catch(() => {})
        .finally(() => {
          ended = true;
          changes.notify();
        });
      while (!ended || chunks.length > 0) {
        await changes.until(() => ended || chunks.length > 0);
        yield* chunks.splice(0);
      }
      yield { text: '', tokens: [], logprobs: [], verified: true, outcome: await run };
    } finally {
      end();
    }
  }

  /** Returns the whole completion, after any corrections. `onChunk` is called with each chunk as it comes. */
  async generate(
    request: EdgeRequest,
    options: EdgeCallOptions & { onChunk?(chunk: EdgeChunk): void } = {},
  ): Promise<EdgeCompletion> {
    const output = { text: '', tokens: [] as number[], logprobs: [] as EdgeChunk['logprobs'] };
    let last: EdgeChunk | undefined;
    for await (last of this.stream(request, options)) {
      const { tokens = 0, characters = 0 } = last.withdrawn ?? {};
      output.text = output.text.slice(0, output.text.length - characters) + last.text;
      output.tokens.splice(output.tokens.length - tokens, tokens, ...last.tokens);
      output.logprobs.push(...last.logprobs);
      options.onChunk?.(last);
    }
    return { ...output, ...last!.outcome! };
  }

  /** Closes the connection and stops the drafter. Requests that are under way fail with CANCELLED. */
  async close(): Promise<void> {
    this.closed = true;
    for (const control of this.running) control.abort(new OutriderError('CANCELLED', 'the client was closed'));
    this.context.uplink.close();
    await this.context.process.stop();
  }

  /** Makes a request's controller, which aborts with the error to fail with. Call `end` when the request is over. */
  private begin(options: EdgeCallOptions): { control: AbortController; end(): void } {
    const control = new AbortController();
    const ms = deadlineOf(options) - Date.now();
    const { signal } = options;
    const cancel = () => control.abort(new OutriderError(CANCELLED.code, CANCELLED.message));
    const expire = () =>
      control.abort(new OutriderError('DEADLINE_EXCEEDED', `the request took over ${options.timeoutMs} ms`));
    const timer = ms < Infinity ? setTimeout(expire, ms) : undefined;
    if (signal?.aborted) cancel();
    signal?.addEventListener('abort', cancel);
    this.running.add(control);
    const end = () => {
      cancel();
      clearTimeout(timer);
      signal?.removeEventListener('abort', cancel);
      this.running.delete(control);
    };
    return { control, end };
  }
}
