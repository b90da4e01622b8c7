import { setTimeout as sleep } from 'node:timers/promises';
import { abortable, endsWithin } from '../../concurrency/async.js';
import { failureOf, OutriderError } from '../../errors.js';
import type { Tokenizer } from '../../model/text/tokenizer.js';
import type { Start, Summary, TokenLogprobs } from '../../services/grpc/messages.js';
import { outcomeOf } from '../wire.js';
import type { ChosenDrafter } from './choose-drafter.js';
import type { DrafterProcess, DrafterProcessTask } from './drafter-process.js';
import { EdgeText } from './edge-text.js';
import type { PreparedEdgeRequest } from './prepare-request.js';
import type { EdgeChunk, EdgeOutcome } from './types.js';
import type { Uplink } from './uplink.js';
import { FIRST_ANSWER_TIMEOUTS, VerifyCall, type VerifyUpdate } from './verify-call.js';

const REDIAL_MS = 200;

/** What all of a client's requests share. */
export interface EdgeRunContext {
  readonly uplink: Uplink;
  readonly process: DrafterProcess;
  readonly drafter: Pick<ChosenDrafter, 'name' | 'speculator'>;
  readonly tokenizer: Tokenizer;
  readonly modelIdentity: string;
  readonly linkTimeoutMs: number;
  readonly resumeMs: number;
}

export interface RunListener {
  onChunk(chunk: EdgeChunk): void;
  onLink(up: boolean): void;
}

/** One edge request, over as many calls and outages as it takes. Aborting `control` ends it. */
export class EdgeRun {
  private readonly text: EdgeText;
  private readonly bytes = { up: 0, down: 0 };
  /** The `performance.now()` of the run's start, and of its first and its last token. */
  private readonly times = { start: performance.now(), first: 0, last: 0 };
  /** The drafter's task for the text as it stands. */
  private task: DrafterProcessTask;
  private requestId = '';
  /** The summary of the call that ended the text. */
  private summary: Summary | undefined;
  /** The target's passes in the calls that were lost before that one. */
  private lostRounds = 0;
  /**
   * The `performance.now()` since which the server has been silent. It is set from a lost call until tokens come again.
   */
  private lostAt: number | undefined;
  /** Whether the listener has been told that the link is down. */
  private isLinkDown = false;

  constructor(
    private readonly prepared: PreparedEdgeRequest,
    private readonly context: EdgeRunContext,
    private readonly listener: RunListener,
    private readonly control: AbortController,
  ) {
    this.text = new EdgeText(prepared.request, context.tokenizer);
    this.task = this.openTask([]);
  }

  async toEnd(): Promise<EdgeOutcome> {
    try {
      if (this.prepared.isPrivate) await this.writePrivately();
      else await this.retryAfterLoss(() => this.verify());
      return this.outcome();
    } finally {
      this.task.end();
    }
  }

  /** Makes the call, and makes it again after each loss, until the text is final. */
  private async retryAfterLoss(call: () => Promise<void>): Promise<void> {
    const { uplink } = this.context;
    for (;;) {
      const { coordinator } = uplink;
      try {
        return await call();
      } catch (error) {
        if (!this.isLoss(error)) throw error;
        uplink.abandon(coordinator);
        if (this.isFinal || !(await this.waitOutOutage(error))) return;
      }
    }
  }

  /**
   * Whether an error is a lost call, which is worth another try. A full queue counts as one if the server had taken the
   * request before.
   */
  private isLoss(error: unknown): boolean {
    const { code } = failureOf(error);
    return (
      !this.control.signal.aborted &&
      (code === 'UNAVAILABLE' || (code === 'RESOURCE_EXHAUSTED' && this.lostAt !== undefined && this.requestId !== ''))
    );
  }

  /** Whether the server could add nothing to the text. */
  private get isFinal(): boolean {
    return this.text.summary !== undefined && (!this.text.endsUnverified || this.prepared.unverified === 'keep');
  }

  /** Drafts, and has the server verify, to the end of the text. */
  private async verify(): Promise<void> {
    const { prepared, text } = this;
    const correct = prepared.unverified === 'correct';
    const written = text.written(!correct);
    // The old task goes on if this call is lost before it gives anything.
    const task = this.lostAt === undefined ? this.task : this.openTask(written);
    // Log-probabilities may come after their tokens, which are held until then.
    const held = { tokens: [] as number[], logprobs: [] as TokenLogprobs[] };
    let rounds = 0;
    try {
      const updates = this.callServer(task, { written, lockStep: prepared.lockStep });
      for await (const { logprobs, summary, ...update } of updates) {
        task.update(update);
        held.tokens.push(...update.tokens);
        held.logprobs.push(...logprobs);
        const count = prepared.request.logprobs === undefined ? held.tokens.length : held.logprobs.length;
        if (update.tokens.length > 0) rounds++;
        if (count === 0 && !summary) continue;
        if (task !== this.task) this.task.end();
        this.task = task;
        this.onServerBack();
        this.emit(
          text.addVerified(held.tokens.splice(0, count), held.logprobs.splice(0), summary?.finishReason, correct),
        );
        this.summary = summary ?? undefined;
        if (summary) return;
      }
    } finally {
      if (task !== this.task) task.end();
      if (!this.summary) this.lostRounds += rounds;
    }
  }

  /**
   * Has the drafter write alone after a private suffix. The server reads the open part of the prompt, and only for a
   * drafter that needs its features.
   */
  private async writePrivately(): Promise<void> {
    const { name, speculator } = this.context.drafter;
    const { length } = this.prepared.wire.promptTokens!.ids;
    const read = async () => {
      for await (const { features } of this.callServer(this.task, { written: [], lockStep: true })) {
        if (features) this.task.update({ tokens: [], features });
        if (features && features.position + features.count >= length) return this.onServerBack();
      }
    };
    if (speculator) await this.retryAfterLoss(read);
    if (!(await this.decodeAlone(() => true)))
      throw new OutriderError('FAILED_PRECONDITION', `${name} cannot write this text alone, as a private suffix needs`);
  }

  /** Makes one Verify call. It sends the task's trees up, and yields what comes down. */
  private async *callServer(
    task: DrafterProcessTask,
    start: Pick<Start, 'written' | 'lockStep'>,
  ): AsyncGenerator<VerifyUpdate> {
    const {
      uplink,
      drafter: { speculator },
      modelIdentity,
      linkTimeoutMs,
    } = this.context;
    const named = { request: this.prepared.wire, modelIdentity, speculator, replaces: this.requestId };
    const call = new VerifyCall(uplink.coordinator, { ...start, ...named }, this.bytes);
    task.onTree = this.prepared.isPrivate ? () => {} : (tree) => call.send(tree);
    try {
      yield* call.updates(linkTimeoutMs, this.control.signal);
    } catch (error) {
      if (this.isLoss(error)) this.lostAt ??= call.lastMessageAt;
      throw error;
    } finally {
      task.onTree = () => {};
      this.requestId = call.requestId || this.requestId;
    }
  }

  /**
   * Waits for the server, while the drafter writes alone if the request allows that. It returns true once the server
   * answers again, and false if the text has ended without it.
   */
  private async waitOutOutage(loss: unknown): Promise<boolean> {
    const { offline, isPrivate } = this.prepared;
    const { linkTimeoutMs, resumeMs } = this.context;
    const search = { over: false, loss };
    const found = this.findServer(search);
    const within = (ms: number) =>
      abortable(endsWithin(found, Math.max(0, this.lostAt! + ms - performance.now())), this.control.signal);
    try {
      if (await within(linkTimeoutMs)) return true;
      if (offline === 'fail') throw search.loss;
      if (!this.isLinkDown) this.listener.onLink(false);
      this.isLinkDown = true;
      if (offline === 'continue' && !isPrivate) await this.decodeAlone(() => !search.over);
      if (this.isFinal) return false;
      if (await within(resumeMs)) return true;
      if (this.text.summary) return false;
      throw search.loss;
    } finally {
      search.over = true;
    }
  }

  /** Dials until a coordinator answers or the search is over. */
  private async findServer(search: { over: boolean; loss: unknown }): Promise<void> {
    const { uplink, linkTimeoutMs } = this.context;
    try {
      for (await sleep(REDIAL_MS); !search.over; await sleep(REDIAL_MS)) {
        const { coordinator } = uplink;
        try {
          return void (await coordinator.listDrafters(FIRST_ANSWER_TIMEOUTS * linkTimeoutMs, this.control.signal));
        } catch (error) {
          if (!this.isLoss(error)) throw error;
          search.loss = error;
          uplink.abandon(coordinator);
        }
      }
    } finally {
      search.over = true;
    }
  }

  /**
   * Has the drafter write unverified tokens until the text ends or `goesOn` says no. It returns false if the drafter
   * cannot.
   */
  private async decodeAlone(goesOn: () => boolean): Promise<boolean> {
    while (!this.text.summary && goesOn()) {
      const token = await abortable(this.task.decodeAlone(), this.control.signal);
      if (token === undefined) return false;
      this.emit(this.text.addUnverified(token));
    }
    return true;
  }

  private onServerBack(): void {
    if (this.isLinkDown) this.listener.onLink(true);
    this.isLinkDown = false;
    this.lostAt = undefined;
  }

  private openTask(written: readonly number[]): DrafterProcessTask {
    const { request, lockStep } = this.prepared;
    const { prompt, maxLength, sampling, prediction, grammar, treePolicy, treeSize } = request;
    const sequence = { tokens: [...prompt, ...written], promptLength: prompt.length, maxLength, sampling, prediction };
    return this.context.process.open({ sequence, grammar, lockStep, treePolicy, treeSize }, (error) =>
      this.control.abort(error),
    );
  }

  private emit(chunk: EdgeChunk): void {
    if (chunk.tokens.length > 0 || this.times.first === 0) this.times.last = performance.now();
    this.times.first ||= this.times.last;
    if (chunk.tokens.length > 0 || chunk.text || chunk.withdrawn) this.listener.onChunk(chunk);
  }

  private outcome(): EdgeOutcome {
    const { text, times, bytes, summary } = this;
    const {
      rounds = 0,
      drafted = 0,
      accepted = 0,
      cachedTokens = 0,
      timing = null,
      roundsByDrafter = {},
    } = summary ?? {};
    const counts = { rounds: rounds + this.lostRounds, drafted, accepted, cachedTokens, timing };
    const named = Object.values(roundsByDrafter).map((count) => [this.context.drafter.name, count]);
    const whole = { ...text.summary!, ...counts, roundsByDrafter: Object.fromEntries(named) };
    return {
      ...outcomeOf(whole, times.first - times.start, times.last - times.first),
      unverified: text.unverified,
      bytes,
    };
  }
}
