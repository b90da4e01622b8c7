// Limits what one API key may take of a coordinator's queue and memory, so that some is always left for the others.

import { Tally } from '../../concurrency/tally.js';
import { OutriderError } from '../../errors.js';
import { ownerTag } from '../../services/network/credentials.js';
import type { JobQueue } from '../state/queue/job-queue.js';
import { describeJob } from '../state/store/request-store.js';
import { promptTokensOf, type StoredRequest } from '../state/stored-request.js';

/** An open answer holds its prompts, its prediction and its buffers in memory. Its buffers count as this many tokens. */
const TOKENS_PER_ANSWER = 4096;
const MIN_OPEN_ANSWERS = 2048;

const refusal = (message: string, reason: string) =>
  new OutriderError('RESOURCE_EXHAUSTED', message, { reason, retryAfterSeconds: 1 });

export class KeyLimits {
  private readonly enqueuing = new Tally();
  private readonly openTokens = new Tally();
  private readonly maxOpenTokens: number;

  /** `keyCount` is how many API keys the server has. */
  constructor(
    private readonly queue: JobQueue,
    private readonly maxQueue: number,
    private readonly keyCount: number,
  ) {
    this.maxOpenTokens = TOKENS_PER_ANSWER * Math.max(MIN_OPEN_ANSWERS, 2 * maxQueue);
  }

  /**
   * Runs `enqueue` unless the queue is full. `room` more requests would start at once, so those do not count as waiting.
   * A key that has less than an equal share of a full queue still gets in.
   */
  async withQueuePlace(owner: string, room: number, enqueue: () => Promise<void>): Promise<void> {
    const ahead = { all: this.enqueuing.total, own: this.enqueuing.of(owner) };
    const done = this.enqueuing.hold(owner, 1);
    try {
      const isFull = (await this.queue.depth()) + ahead.all >= this.maxQueue + room;
      if (isFull && (this.keyCount < 2 || (await this.waitingOf(owner)) + ahead.own >= this.maxQueue / this.keyCount))
        throw refusal(`the queue is full: at most ${this.maxQueue} requests may wait`, 'queue_full');
      await enqueue();
    } finally {
      done();
    }
  }

  /** Throws if the key may open no more answers. */
  checkOpenAnswers(owner: string): void {
    if (this.openTokens.of(owner) < this.maxOpenTokens) return;
    const limit = `their prompts and predictions may come to ${this.maxOpenTokens} tokens, and each counts as at least ${TOKENS_PER_ANSWER}`;
    throw refusal(`the key has too many answers open: ${limit}`, 'too_many_answers');
  }

  /** Counts an answer until the returned function is called. */
  openAnswer(request: StoredRequest): () => void {
    const tokens = promptTokensOf(request) + (request.prediction?.length ?? 0);
    return this.openTokens.hold(request.owner, Math.max(TOKENS_PER_ANSWER, tokens));
  }

  /** Counts the key's waiting jobs. The queue lists only its front, so any that are not listed count as this key's. */
  private async waitingOf(owner: string): Promise<number> {
    const [jobs, depth] = await Promise.all([this.queue.list(), this.queue.depth()]);
    return jobs.filter((job) => describeJob(job).owner === ownerTag(owner)).length + Math.max(0, depth - jobs.length);
  }
}
