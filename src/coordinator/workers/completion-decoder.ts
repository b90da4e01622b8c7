import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { isRule, RULES } from '../../decoding/acceptance/index.js';
import { prefixHashes } from '../../decoding/prefixes.js';
import { type Failure, failureOf, OutriderError } from '../../errors.js';
import type { CompletionBuilder, TargetProgress } from '../../requests/completion/completion-builder.js';
import { mostTokensInBeams } from '../../requests/sequence.js';
import type { Sequence, Wait } from '../../services/grpc/messages.js';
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

/** Says how the target should wait for a sequence's proposals. Its `WaitPolicy` applies the mode. */
function waitModeOf(isEdgeInLockStep: boolean, hasDraftWorker: boolean): Wait {
  if (isEdgeInLockStep) return 'WAIT_ASIDE';
  return hasDraftWorker ? 'WAIT_DEADLINE' : 'WAIT_NEVER';
}

/** A sequence that outlives this many targets without gaining a token may be what kills them. */
const MAX_FRUITLESS_ATTEMPTS = 3;
/** How many draft workers are tried in one attempt. */
const MAX_DRAFT_WORKERS = 3;
/**
 * The pause after a draft worker is lost. Drafting also fails when the target does, and this is long enough to tell
 * which it was.
 */
const DRAFT_RETRY_MS = 250;

/** Whether a worker has gone, or is going, and has not merely refused. */
const isLoss = ({ code }: Failure) => code === 'UNAVAILABLE' || code === 'CANCELLED';

/** What a target reported, and which kind of target it was. */
type Report = Omit<TargetProgress, 'choice'>;

export interface DecodeContext {
  readonly pool: WorkerPool;
  readonly scheduler: SequenceScheduler;
  readonly slotRequest: SlotRequest;
  readonly log: Log;
  /**
   * The cache scope, which stands for the API key. A sequence reuses only prefixes that were cached in its own scope.
   */
  readonly scope: string;
  readonly trace: TraceCarrier;
  readonly catalogues: CatalogueStore;
  onFailover(): void;
  /** Called when a target has admitted a sequence that an edge client drafts for. */
  onLocation(location: SequenceLocation): Promise<void>;
}

/**
 * Runs one completion on the workers: it places the sequence on a target, and has a draft worker draft for it. If the
 * target fails, the sequence goes on from its tokens in a new attempt. If the draft worker fails, another takes over.
 */
export class CompletionDecoder {
  private readonly id = randomUUID();

  constructor(
    private readonly completion: CompletionBuilder,
    private readonly context: DecodeContext,
  ) {}

  /**
   * Yields the target's reports until the completion has ended. The caller must pass each to the completion's `take`
   * before it asks for the next.
   */
  async *decode(signal: AbortSignal): AsyncGenerator<Report> {
    const { completion } = this;
    const { scheduler, slotRequest } = this.context;
    for (let attempt = 1, fruitless = 0; !completion.summary; attempt++) {
      const before = completion.generated;
      const slot = await scheduler.place({ ...slotRequest, interrupted: attempt > 1 }, this.placementRequest(), signal);
      try {
        yield* this.attempt(attempt, slot, signal);
      } catch (error) {
        const { code, message } = failureOf(error);
        if (signal.aborted || code !== 'UNAVAILABLE') throw error;
        fruitless = completion.generated > before ? 0 : fruitless + 1;
        if (fruitless === MAX_FRUITLESS_ATTEMPTS)
          throw new OutriderError('UNAVAILABLE', `target workers failed ${fruitless} times in a row: ${message}`);
        this.context.onFailover();
      } finally {
        slot.free();
      }
    }
  }

  private placementRequest(): PlacementRequest {
    const { request, output, length, arithmetic } = this.completion;
    const rule = request.acceptance?.rule ?? 'exact';
    const { scope, slotRequest } = this.context;
    let hashes: number[] | undefined;
    return {
      owner: slotRequest.owner,
      calibrated: isRule(rule) && RULES[rule].calibrated,
      hasGrammar: request.grammar !== undefined,
      arithmetic,
      length,
      maxLength: mostTokensInBeams(length, request.maxLength, request.search?.width),
      // Many sequences may wait, and only the one at the head of the line needs these.
      get hashes() {
        hashes ??= prefixHashes(scope, request.prompt.concat(output));
        return hashes;
      },
    };
  }

  private async *attempt(attempt: number, slot: BatchSlot, signal: AbortSignal): AsyncGenerator<Report> {
    const { pool, scope, trace, catalogues } = this.context;
    const { prompt, maxLength, sampling, logprobs, drafter, edge, inspect, acceptance, search, echo, grammar } =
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
      // The target has no use for the prediction, so only the draft worker is sent it.
      prediction: [],
      inspect,
      acceptance,
      grammar,
      beamSearch: search && { ...search, catalogue },
    };
    const { target } = slot;
    const { engine, takesGrammars } = target.status?.target ?? {};
    if (grammar && !takesGrammars)
      throw new OutriderError(
        'FAILED_PRECONDITION',
        'the target worker is too old for structured output and tools; upgrade it',
      );
    const arithmetic = arithmeticAt(target);
    const begunOn = this.completion.arithmetic;
    if (begunOn && begunOn !== arithmetic)
      this.context.log.warn(
        `a request that was begun on ${begunOn} goes on with ${arithmetic}, since no target of the first kind is left`,
      );
    const wait = waitModeOf(edge?.lockStep ?? false, Boolean(drafter && pool.drafter(drafter)));
    const scorePrompt = echo && logprobs !== undefined && this.completion.generated === 0 ? true : undefined;
    const drafting = new AbortController();
    try {
      for await (const { attempt: _, ...response } of target.client.decode(
        { sequence, wait, logprobs, scorePrompt },
        trace,
        signal,
      )) {
        slot.arrived();
        if (
          scorePrompt &&
          response.position === prompt.length &&
          response.steps[0] &&
          !response.steps[0].promptLogprobs
        )
          throw new OutriderError('FAILED_PRECONDITION', 'the target worker is too old to score a prompt; upgrade it');
        if (response.steps.length > 0) yield { ...response, engine, arithmetic };
        // The target has admitted the sequence, so a drafter can attach to it.
        else if (edge) await this.context.onLocation({ target: target.address, sequence: this.id, attempt });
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

  /**
   * Has a draft worker draft for the sequence. A replacement starts from the same tokens, and the target sends it the
   * rest.
   */
  private async draft(sequence: Sequence, target: WorkerLink, signal: AbortSignal): Promise<void> {
    const { pool, log, trace } = this.context;
    const { drafter = 'auto', treePolicy, treeSize, candidates = [], prediction = [] } = this.completion.request;
    const size = treeSize === 'auto' ? undefined : treeSize;
    const request = {
      sequence: { ...sequence, prediction },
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
