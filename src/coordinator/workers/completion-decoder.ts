import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { isRule, RULES } from '../../decoding/acceptance/index.js';
import { prefixHashes } from '../../decoding/prefixes.js';
import { type Failure, failureOf, OutriderError } from '../../errors.js';
import type { CompletionBuilder, TargetProgress } from '../../requests/completion/completion-builder.js';
import type { Sequence } from '../../services/grpc/messages.js';
import type { Log } from '../../services/telemetry/log.js';
import type { TraceCarrier } from '../../services/telemetry/tracing.js';
import type { CatalogueStore } from '../state/catalogue-store.js';
import type { SequenceLocation } from '../state/stored-request.js';
import type { SlotRequest } from './fair-share.js';
import { arithmeticAt } from './placement.js';
import type { PlacementRequest } from './placement-request.js';
import type { BatchSlot, SequenceScheduler } from './sequence-scheduler.js';
import type { WorkerLink } from './worker-link.js';
import type { WorkerPool } from './worker-pool.js';

/** A sequence that outlives this many targets without gaining a token may be what kills them. */
const MAX_FRUITLESS_ATTEMPTS = 3;
const MAX_DRAFT_WORKERS = 3;
/** A drafter also fails when its target does. This is long enough to tell. */
const DRAFT_RETRY_MS = 250;

/** Whether a worker has gone, or is going, and has not merely refused. */
const isLoss = ({ code }: Failure) => code === 'UNAVAILABLE' || code === 'CANCELLED';

/** What a target reported, and which kind of target it was. */
type Report = Omit<TargetProgress, 'choice'>;

export interface DecodeContext {
  readonly pool: WorkerPool;
  readonly scheduler: SequenceScheduler;
  readonly claimant: SlotRequest;
  readonly log: Log;
  /** Whose cached prefixes it may use. */
  readonly scope: string;
  readonly trace: TraceCarrier;
  readonly catalogues: CatalogueStore;
  onFailover(): void;
  /** A target has admitted a sequence that its client drafts for. */
  onSeat(seat: SequenceLocation): Promise<void>;
}

/**
 * Gets one completion decoded, and drafted for. If its target fails, it goes on from its tokens in a
 * new attempt. If its draft worker fails, another takes over.
 */
export class CompletionDecoder {
  private readonly id = randomUUID();

  constructor(
    private readonly completion: CompletionBuilder,
    private readonly context: DecodeContext,
  ) {}

  /** Yields until the completion has ended. The caller hands it each response before it asks for the next. */
  async *decode(signal: AbortSignal): AsyncGenerator<Report> {
    const { completion } = this;
    const { scheduler, claimant } = this.context;
    for (let attempt = 1, fruitless = 0; !completion.summary; attempt++) {
      const before = completion.generated;
      const place = await scheduler.place({ ...claimant, interrupted: attempt > 1 }, this.need(), signal);
      try {
        yield* this.attempt(attempt, place, signal);
      } catch (error) {
        const { code, message } = failureOf(error);
        if (signal.aborted || code !== 'UNAVAILABLE') throw error;
        fruitless = completion.generated > before ? 0 : fruitless + 1;
        if (fruitless === MAX_FRUITLESS_ATTEMPTS)
          throw new OutriderError('UNAVAILABLE', `target workers failed ${fruitless} times in a row: ${message}`);
        this.context.onFailover();
      } finally {
        place.free();
      }
    }
  }

  private need(): PlacementRequest {
    const { request, output, length, arithmetic } = this.completion;
    const rule = request.acceptance?.rule ?? 'exact';
    const { scope, claimant } = this.context;
    let hashes: number[] | undefined;
    return {
      owner: claimant.owner,
      calibrated: isRule(rule) && RULES[rule].calibrated,
      arithmetic,
      length,
      maxLength: length + (request.search?.width ?? 1) * (request.maxLength - length),
      // Many sequences may wait, and only the one at the head of the line needs these.
      get hashes() {
        hashes ??= prefixHashes(scope, request.prompt.concat(output));
        return hashes;
      },
    };
  }

  private async *attempt(attempt: number, place: BatchSlot, signal: AbortSignal): AsyncGenerator<Report> {
    const { pool, scope, trace, catalogues } = this.context;
    const { prompt, maxLength, sampling, logprobs, drafter, edge, inspect, acceptance, search } =
      this.completion.request;
    const tokens = prompt.concat(this.completion.output);
    const catalogue = search?.catalogue
      ? await catalogues.get(search.catalogue)
      : Buffer.from(search?.items ?? '', 'base64');
    const sequence = {
      id: this.id,
      attempt,
      tokens,
      promptLength: prompt.length,
      maxLength,
      sampling,
      cacheScope: scope,
      inspect,
      acceptance,
      beamSearch: search && { ...search, catalogue },
    };
    const { target } = place;
    const { engine } = target.status?.target ?? {};
    const arithmetic = arithmeticAt(target);
    const begunOn = this.completion.arithmetic;
    if (begunOn && begunOn !== arithmetic)
      this.context.log.warn(
        `a request that was begun on ${begunOn} goes on with ${arithmetic}, since no target of the first kind is left`,
      );
    const wait = edge?.lockStep ? 'WAIT_ASIDE' : drafter && pool.drafter(drafter) ? 'WAIT_DEADLINE' : 'WAIT_NEVER';
    const drafting = new AbortController();
    try {
      for await (const { attempt: _, ...response } of target.client.decode(
        { sequence, wait, logprobs },
        trace,
        signal,
      )) {
        place.arrived();
        if (response.steps.length > 0) yield { ...response, engine, arithmetic };
        // The target has admitted the sequence, so a drafter can attach to it.
        else if (edge) await this.context.onSeat({ target: target.address, sequence: this.id, attempt });
        else if (wait === 'WAIT_DEADLINE') this.draft(sequence, target, drafting.signal).catch(() => {});
        if (this.completion.summary) return;
      }
      throw new OutriderError('UNAVAILABLE', 'it ended the stream early');
    } catch (error) {
      const failure = failureOf(error);
      if (signal.aborted || !isLoss(failure)) throw error;
      target.drop(failure.message);
      throw new OutriderError('UNAVAILABLE', failure.message);
    } finally {
      drafting.abort();
    }
  }

  /** A later draft worker starts from the same tokens, and the target tells it the rest. */
  private async draft(sequence: Sequence, target: WorkerLink, signal: AbortSignal): Promise<void> {
    const { pool, log, trace } = this.context;
    const { drafter = 'auto', treePolicy, treeSize, candidates = [] } = this.completion.request;
    const size = treeSize === 'auto' ? undefined : treeSize;
    const request = {
      sequence,
      target: target.address,
      drafter,
      treePolicy,
      treeSize: size,
      candidates,
      schedule: pool.schedule,
    };
    for (let tried = 0; tried < MAX_DRAFT_WORKERS; tried++) {
      await pool.changed.until(() => pool.drafter(drafter) !== undefined, { signal });
      signal.throwIfAborted();
      const failure = await pool.drafter(drafter)!.client.draft(request, trace, signal).catch(failureOf);
      if (!failure) return;
      if (isLoss(failure)) await sleep(DRAFT_RETRY_MS, undefined, { signal });
      log.warn(`drafting failed, and a request goes on without it: ${failure.message}`);
      if (!isLoss(failure)) return;
    }
  }
}
