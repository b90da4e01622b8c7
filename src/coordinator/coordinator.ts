import { randomUUID } from 'node:crypto';
import { messageOf, OutriderError } from '../errors.js';
import type { GenerateServiceHandlers } from '../proto/outrider/v1/GenerateService.js';
import { writeStream } from '../services/grpc/calls.js';
import type { GenerateRequest, GenerateResponse, Sequence } from '../services/grpc/messages.js';
import type { RequestQueue } from '../services/queue.js';
import { Completion } from './completion.js';
import { type Offering, type ValidRequest, validate } from './request.js';
import type { WorkerClient, Workers } from './worker-client.js';

/** A request that outlives this many targets may be what kills them. */
const MAX_ATTEMPTS = 3;

/** Validates requests, places them on workers, turns their tokens into text, and places them again if a target dies. */
export class Coordinator {
  constructor(
    private readonly offering: Offering,
    private readonly workers: Workers,
    private readonly queue: RequestQueue,
    private readonly warn: (message: string) => void,
  ) {}

  get service(): GenerateServiceHandlers {
    const { name, precision, architecture, drafters } = this.offering;
    return {
      Generate: (call) => writeStream(call, (signal) => this.generate(call.request, signal)),
      DescribeModel: (_, respond) =>
        respond(null, { model: name, precision, contextLength: architecture.contextLength, drafters: [...drafters] }),
    };
  }

  async *generate(unchecked: GenerateRequest, signal: AbortSignal): AsyncGenerator<GenerateResponse> {
    const request = validate(unchecked, this.offering);
    const { prompt, maxLength, sampling } = request;
    const completion = new Completion(request, this.offering.tokenizer);
    const id = randomUUID();
    const leave = await this.queue.enter(signal);
    try {
      let target: WorkerClient | undefined;
      for (let attempt = 1; ; attempt++) {
        target = await this.workers.target(target);
        const sequence = {
          id,
          attempt,
          tokens: [...completion.tokens],
          promptLength: prompt.length,
          maxLength,
          sampling,
        };
        try {
          return yield* this.attempt(request, sequence, completion, target, signal);
        } catch (error) {
          if (signal.aborted || !(error instanceof OutriderError) || !['UNAVAILABLE', 'CANCELLED'].includes(error.code))
            throw error;
          if (attempt === MAX_ATTEMPTS)
            throw new OutriderError('UNAVAILABLE', `the target worker failed ${attempt} times: ${error.message}`);
        }
      }
    } finally {
      leave();
    }
  }

  private async *attempt(
    request: ValidRequest,
    sequence: Sequence,
    completion: Completion,
    target: WorkerClient,
    signal: AbortSignal,
  ): AsyncGenerator<GenerateResponse> {
    const drafter = request.drafter === undefined ? undefined : this.workers.drafter();
    const wait = drafter ? 'WAIT_DEADLINE' : 'WAIT_NEVER';
    const drafting = new AbortController();
    try {
      for await (const decoded of target.decode({ sequence, wait, logprobs: request.logprobs }, signal)) {
        if (decoded.steps.length === 0) {
          // The target has admitted the sequence, so the drafter can attach to it.
          if (drafter) this.startDrafting(drafter, request, sequence, target, drafting.signal);
          continue;
        }
        const response = completion.take(decoded);
        yield response;
        if (response.summary) return;
      }
      throw new OutriderError('UNAVAILABLE', 'it ended the stream early');
    } finally {
      drafting.abort();
    }
  }

  private startDrafting(
    worker: WorkerClient,
    request: ValidRequest,
    sequence: Sequence,
    target: WorkerClient,
    signal: AbortSignal,
  ): void {
    const { drafter = 'auto', treePolicy } = request;
    const treeSize = request.treeSize === 'auto' ? undefined : request.treeSize;
    worker.draft({ sequence, target: target.address, drafter, treePolicy, treeSize }, signal).catch((error) => {
      if (!signal.aborted) this.warn(`drafting failed, so a request goes on without it: ${messageOf(error)}`);
    });
  }
}
