import { MessageChannel, type MessagePort, receiveMessageOnPort, Worker } from 'node:worker_threads';
import { endsWithin } from '../../concurrency/async.js';
import type { Path } from '../../decoding/path-map.js';
import { failureOf, invalid, OutriderError } from '../../errors.js';
import type { Answers, GrammarCommand, GrammarReply, GrammarThreadData, Question } from './thread-messages.js';

/** The path goes through the package's root, so that it leads to the built file even when this one runs as TypeScript. */
const ENTRY = new URL('../../../dist/grammar/matching/thread-main.js', import.meta.url);
/** How many compiled grammars a thread keeps. */
const MAX_GRAMMARS = 64;
/** A wait is counted in slices of this length, so that a stall of the whole process counts as only one. */
const SLICE_MS = 100;

export interface GrammarDeadlines {
  /** How long compiling one grammar may take. */
  readonly compileMs: number;
  /** How long one question may take. The loop that asks it does nothing else meanwhile. */
  readonly answerMs: number;
}

/** The owner's side of a thread that runs the grammar library. It ends if the library fails or takes too long. */
export class GrammarThread {
  /** Whether the thread has ended, and has taken its grammars and matchers with it. */
  isClosed = false;
  /** The keys of its compiled grammars, the least recently used first. */
  private readonly keys = new Set<string>();
  private readonly worker: Worker;
  private readonly answers: MessagePort;
  private readonly answerCount = new Int32Array(new SharedArrayBuffer(4));
  /** Takes the replies that are still to come, oldest first. The first one says that the thread has started. */
  private readonly awaiting: ((reply: GrammarReply<number>) => void)[] = [];
  private readonly started = this.nextReply();
  private nextMatcher = 0;

  constructor(
    folder: string,
    private readonly deadlines: GrammarDeadlines,
  ) {
    const { port1, port2 } = new MessageChannel();
    const workerData: GrammarThreadData = { folder, answers: port2, answerCount: this.answerCount };
    this.answers = port1;
    this.worker = new Worker(ENTRY, { workerData, transferList: [port2], execArgv: [] });
    this.worker.on('message', (reply) => this.awaiting.shift()?.(reply));
    this.worker.on('error', (error) => this.close(error));
  }

  has(key: string): boolean {
    return !this.isClosed && this.keys.has(key);
  }

  /** Compiles a grammar, and resolves with the milliseconds that it took. */
  async compile(key: string, grammar: string): Promise<number> {
    const { compileMs } = this.deadlines;
    this.valueOf(await this.started);
    // An idle thread must not keep the process alive. From here on, the deadline's timer does that.
    this.worker.unref();
    const reply = this.nextReply();
    this.send({ type: 'compile', key, grammar });
    if (!(await endsWithin(reply, compileMs))) {
      this.close();
      throw invalid(`compiling the grammar took over ${compileMs / 1000} s, which is the limit`);
    }
    const ms = this.valueOf(await reply);
    const [oldest] = this.keys.add(key);
    if (this.keys.size > MAX_GRAMMARS && this.keys.delete(oldest!)) this.send({ type: 'forget', key: oldest! });
    return ms;
  }

  /** Starts a text in a compiled grammar, and returns its matcher's number. The caller closes the matcher. */
  openMatcher(key: string, endTokens: readonly number[]): number {
    this.keys.delete(key);
    this.keys.add(key);
    this.send({ type: 'open', matcher: this.nextMatcher, key, endTokens });
    return this.nextMatcher++;
  }

  closeMatcher(matcher: number): void {
    this.send({ type: 'close', matcher });
  }

  /** Adds the `committed` tokens to a matcher's text, and blocks until the thread has answered the question. */
  ask<Kind extends keyof Answers>(matcher: number, committed: Path, question: Question<Kind>): Answers[Kind][] {
    const { answerMs } = this.deadlines;
    const count = Atomics.load(this.answerCount, 0);
    this.send({ type: 'ask', matcher, committed, question });
    // A wake-up may be the late one of the answer before, so it is the count that says whether this one has come.
    for (let waitedMs = 0; Atomics.load(this.answerCount, 0) === count; ) {
      if (waitedMs >= answerMs) {
        this.close();
        throw invalid(`the grammar took over ${answerMs / 1000} s for one step, which is the limit`);
      }
      if (Atomics.wait(this.answerCount, 0, count, SLICE_MS) === 'timed-out') waitedMs += SLICE_MS;
    }
    return this.valueOf(receiveMessageOnPort(this.answers)!.message);
  }

  close(cause: unknown = new Error('the grammar thread was closed')): void {
    this.isClosed = true;
    void this.worker.terminate();
    this.answers.close();
    for (const settle of this.awaiting.splice(0)) settle({ failure: failureOf(cause), isFatal: true });
  }

  private send(command: GrammarCommand): void {
    this.worker.postMessage(command);
  }

  private nextReply(): Promise<GrammarReply<number>> {
    return new Promise((resolve) => this.awaiting.push(resolve));
  }

  private valueOf<Value>(reply: GrammarReply<Value>): Value {
    if ('value' in reply) return reply.value;
    if (reply.isFatal) this.close();
    throw new OutriderError(reply.failure.code, reply.failure.message);
  }
}
