import { setTimeout as sleep } from 'node:timers/promises';
import { abortable, endsWithin } from '../../concurrency/async.js';
import { failureOf, OutriderError } from '../../errors.js';
import type { Tokenizer } from '../../model/text/tokenizer.js';
import type { Start, Summary, TokenLogprobs } from '../../services/grpc/messages.js';
import { outcomeOf } from '../wire.js';
import type { ChosenDrafter } from './choose-drafter.js';
import type { DrafterProcess, DrafterProcessJob } from './drafter-process.js';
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
  private readonly times = { start: performance.now(), first: 0, last: 0 };
  /** The drafter's side of the text as it stands. */
  private job: DrafterProcessJob;
  private requestId = '';
  /** The last call's, and the target's passes in earlier ones. */
  private summary: Summary | undefined;
  private lostRounds = 0;
  /** Since when the target has given nothing, if a call has failed since it did. */
  private lostAt: number | undefined;
  private down = false;

  constructor(
    private readonly order: PreparedEdgeRequest,
    private readonly context: EdgeRunContext,
    private readonly listener: RunListener,
    private readonly control: AbortController,
  ) {
    this.text = new EdgeText(order.request, context.tokenizer);
    this.job = this.open([]);
  }

  async toEnd(): Promise<EdgeOutcome> {
    try {
      if (this.order.isPrivate) await this.keepPrivate();
      else await this.persist(() => this.verify());
      return this.outcome();
    } finally {
      this.job.end();
    }
  }

  /** Makes the call again after each loss, until the text is settled. */
  private async persist(call: () => Promise<void>): Promise<void> {
    const { uplink } = this.context;
    for (;;) {
      const { line } = uplink;
      try {
        return await call();
      } catch (error) {
        if (!this.isLoss(error)) throw error;
        uplink.abandon(line);
        if (this.settled || !(await this.outlast(error))) return;
      }
    }
  }

  /** A request that was taken once is not given up for a full queue. */
  private isLoss(error: unknown): boolean {
    const { code } = failureOf(error);
    return (
      !this.control.signal.aborted &&
      (code === 'UNAVAILABLE' || (code === 'RESOURCE_EXHAUSTED' && this.lostAt !== undefined && this.requestId !== ''))
    );
  }

  /** Whether the server could add nothing to the text. */
  private get settled(): boolean {
    return this.text.summary !== undefined && (!this.text.inDoubt || this.order.unverified === 'keep');
  }

  /** Drafts, and has the server verify, to the end of the text. */
  private async verify(): Promise<void> {
    const { order, text } = this;
    const correct = order.unverified === 'correct';
    const written = text.written(!correct);
    // The old job goes on if this call is lost before it gives anything.
    const job = this.lostAt === undefined ? this.job : this.open(written);
    const held = { tokens: [] as number[], logprobs: [] as TokenLogprobs[] };
    let rounds = 0;
    try {
      for await (const { logprobs, summary, ...news } of this.answers(job, { written, lockStep: order.lockStep })) {
        job.hear(news);
        held.tokens.push(...news.tokens);
        held.logprobs.push(...logprobs);
        const count = order.request.logprobs === undefined ? held.tokens.length : held.logprobs.length;
        if (news.tokens.length > 0) rounds++;
        if (count === 0 && !summary) continue;
        if (job !== this.job) this.job.end();
        this.job = job;
        this.regain();
        this.emit(
          text.addVerified(held.tokens.splice(0, count), held.logprobs.splice(0), summary?.finishReason, correct),
        );
        this.summary = summary ?? undefined;
        if (summary) return;
      }
    } finally {
      if (job !== this.job) job.end();
      if (!this.summary) this.lostRounds += rounds;
    }
  }

  /** The server reads the open part of the prompt, and only for a drafter that needs its features. */
  private async keepPrivate(): Promise<void> {
    const { name, speculator } = this.context.drafter;
    const { length } = this.order.wire.promptTokens!.ids;
    const read = async () => {
      for await (const { features } of this.answers(this.job, { written: [], lockStep: true })) {
        if (features) this.job.hear({ tokens: [], features });
        if (features && features.position + features.count >= length) return this.regain();
      }
    };
    if (speculator) await this.persist(read);
    if (!(await this.goAlone(() => true)))
      throw new OutriderError('FAILED_PRECONDITION', `${name} cannot write this text alone, as a private suffix needs`);
  }

  private async *answers(
    job: DrafterProcessJob,
    start: Pick<Start, 'written' | 'lockStep'>,
  ): AsyncGenerator<VerifyUpdate> {
    const {
      uplink,
      drafter: { speculator },
      modelIdentity,
      linkTimeoutMs,
    } = this.context;
    const named = { request: this.order.wire, modelIdentity, speculator, replaces: this.requestId };
    const call = new VerifyCall(uplink.line, { ...start, ...named }, this.bytes);
    job.onTree = this.order.isPrivate ? () => {} : (tree) => call.send(tree);
    try {
      yield* call.answers(linkTimeoutMs, this.control.signal);
    } catch (error) {
      if (this.isLoss(error)) this.lostAt ??= call.heardAt;
      throw error;
    } finally {
      job.onTree = () => {};
      this.requestId = call.requestId || this.requestId;
    }
  }

  /** Sees an outage through. True once the server answers again, and false if the text has ended without it. */
  private async outlast(loss: unknown): Promise<boolean> {
    const { offline, isPrivate } = this.order;
    const { linkTimeoutMs, resumeMs } = this.context;
    const search = { over: false, loss };
    const found = this.findServer(search);
    const within = (ms: number) =>
      abortable(endsWithin(found, Math.max(0, this.lostAt! + ms - performance.now())), this.control.signal);
    try {
      if (await within(linkTimeoutMs)) return true;
      if (offline === 'fail') throw search.loss;
      if (!this.down) this.listener.onLink(false);
      this.down = true;
      if (offline === 'continue' && !isPrivate) await this.goAlone(() => !search.over);
      if (this.settled) return false;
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
        const { line } = uplink;
        try {
          return void (await line.offers(FIRST_ANSWER_TIMEOUTS * linkTimeoutMs, this.control.signal));
        } catch (error) {
          if (!this.isLoss(error)) throw error;
          search.loss = error;
          uplink.abandon(line);
        }
      }
    } finally {
      search.over = true;
    }
  }

  /** False if the drafter cannot. */
  private async goAlone(goesOn: () => boolean): Promise<boolean> {
    while (!this.text.summary && goesOn()) {
      const token = await abortable(this.job.decodeAlone(), this.control.signal);
      if (token === undefined) return false;
      this.emit(this.text.addUnverified(token));
    }
    return true;
  }

  private regain(): void {
    if (this.down) this.listener.onLink(true);
    this.down = false;
    this.lostAt = undefined;
  }

  private open(written: readonly number[]): DrafterProcessJob {
    const { request, lockStep } = this.order;
    const { prompt, maxLength, sampling, treePolicy, treeSize } = request;
    const sequence = { tokens: [...prompt, ...written], promptLength: prompt.length, maxLength, sampling };
    return this.context.process.open({ sequence, lockStep, treePolicy, treeSize }, (error) =>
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
