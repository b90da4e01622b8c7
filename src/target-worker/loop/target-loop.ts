import { setImmediate as readReplies } from 'node:timers/promises';
import { type Failure, failureOf } from '../../errors.js';
import { GrammarPool } from '../../grammar/matching/grammar-pool.js';
import { checkSequence, constraintOf } from '../../requests/sequence.js';
import type { RunnerWithAddOns } from '../../runner/add-ons.js';
import type { PassResult } from '../../runtime/model.js';
import type { KvLimits } from '../../runtime/runner-spec.js';
import type {
  Costs,
  DecodeRequest,
  DecodeResponse,
  ExchangeRequest,
  ExchangeResponse,
  Step,
} from '../../services/grpc/messages.js';
import type { LoopHost, LoopStatus, WorkerLoop } from '../../worker/worker-loop.js';
import { KvBudget } from '../memory/kv-budget.js';
import { BeamSequence } from '../sequences/beam-sequence.js';
import { type BatchEntry, GrammarNotReady, type TargetSequence } from '../sequences/target-sequence.js';
import { TextSequence } from '../sequences/text-sequence.js';
import { ChannelHub } from './channel-hub.js';
import { MirrorSignals } from './mirror-signals.js';
import { RoundClock } from './round-clock.js';
import { RoundCosts, timingOf } from './round-costs.js';
import { type Selection, select } from './scheduler.js';

/** How often an idle loop looks whether a grammar has been compiled. */
const GRAMMAR_POLL_MS = 2;

/** `call` numbers a Decode call from a coordinator, and `stream` numbers a stream of the token channel. */
export type TargetInput =
  | { type: 'decode'; call: number; request: DecodeRequest }
  | { type: 'cancel'; call: number }
  | { type: 'exchange'; stream: number; message: ExchangeRequest }
  | { type: 'hang-up'; stream: number };

export type TargetOutput =
  | { type: 'decoded'; call: number; response: DecodeResponse }
  | { type: 'failed'; call: number; failure: Failure }
  | { type: 'exchange'; stream: number; message: ExchangeResponse }
  | { type: 'hang-up'; stream: number; failure: Failure };

/** Decodes a batch of sequences, and verifies whatever drafts it is sent. It does no I/O of its own. */
export class TargetLoop implements WorkerLoop<TargetInput> {
  /** The sequences by their Decode calls, oldest first. */
  private readonly sequences = new Map<number, TargetSequence>();
  private readonly channel: ChannelHub;
  private readonly memory: KvBudget;
  private readonly costs: RoundCosts;
  private readonly mirror: MirrorSignals;
  private readonly grammars: GrammarPool;

  constructor(
    private readonly target: RunnerWithAddOns,
    private readonly send: (message: TargetOutput) => void,
    limits: KvLimits = { kvCacheBytes: Infinity, prefixCache: 0 },
    private readonly host: Omit<LoopHost, 'fail'> = { flush() {} },
  ) {
    const { model, latency, checkpoint } = target.runner;
    this.grammars = new GrammarPool(checkpoint.source.folder);
    const costsOf = (sequence: TargetSequence) => this.costsOf(sequence);
    this.channel = new ChannelHub(this.sequences, model.architecture.vocabSize, costsOf, this.sendToDrafter);
    this.memory = new KvBudget(model, limits);
    this.costs = new RoundCosts(latency);
    this.mirror = new MirrorSignals(target, () => host.flush());
  }

  /** Runs one round, if any sequence is ready for it. */
  async step(): Promise<number> {
    const compiling = await this.awaitingGrammars();
    const startMs = performance.now();
    const running = this.memory.arrange([...this.sequences.values()].filter((each) => !compiling.includes(each)));
    const selection = select(running, startMs, this.costs);
    for (const { link } of selection.waiting) link.wait.hasWaited = true;
    if (selection.idleMs !== undefined)
      return Math.min(selection.idleMs, compiling.length > 0 ? GRAMMAR_POLL_MS : Infinity);

    const batch = this.buildBatch(selection);
    const clock = new RoundClock(startMs, batch, this.host.recorder);
    const pass = await this.forward(batch, clock);
    const steps = this.accept(batch, pass, clock);
    this.publish(batch, steps, pass, clock);
    return 0;
  }

  /** Returns the sequences that cannot start until their grammars are compiled, and fails those whose grammars have. */
  private async awaitingGrammars(): Promise<TargetSequence[]> {
    const waiting = [...this.sequences.values()].filter(
      ({ running, constraint }) => !running && constraint?.isReady === false,
    );
    // A busy loop never returns to the event loop, which is where the grammar threads' replies arrive.
    if (waiting.length > 0) await readReplies();
    for (const sequence of waiting) if (sequence.constraint!.failure) this.fail(sequence, sequence.constraint!.failure);
    return waiting;
  }

  /** Queues each selected sequence's rows in its cache. */
  private buildBatch({ decode, prefill }: Selection): BatchEntry[] {
    return [
      ...decode.map(({ sequence, maxNodes }) => sequence.decodeEntry(maxNodes)),
      ...prefill.map(({ sequence, rows }) => sequence.prefillEntry(rows)),
    ];
  }

  /** Runs the model once over the rows of the whole batch. */
  private async forward(batch: readonly BatchEntry[], clock: RoundClock): Promise<PassResult> {
    const inputs = batch.map(({ input }) => input);
    const hook = this.mirror.beforePass(batch, clock);
    clock.begin('prefix');
    const pass = await this.target.runner.model.pass(inputs, hook);
    clock.begin('commit');
    this.costs.observePass(batch, clock.endMs - clock.startMs);
    for (const { sequence } of batch) sequence.link.sendPromptCache(sequence.cache);
    return pass;
  }

  /** Commits each sequence's tokens. There is no step for one that is partway through its prompt, or that has failed. */
  private accept(batch: readonly BatchEntry[], { logits }: PassResult, clock: RoundClock): (Step | undefined)[] {
    const steps = batch.map((entry, index) => {
      try {
        const step = entry.sequence.finishPass(entry, logits[index]!);
        if (step) this.mirror.afterCommit(entry.sequence, step.tokens);
        return step;
      } catch (error) {
        // A sequence that cannot be sampled fails alone.
        if (error instanceof GrammarNotReady) entry.sequence.preempt();
        else this.fail(entry.sequence, failureOf(error));
        return undefined;
      }
    });
    clock.end(String(steps[0]?.tokens.length ?? 0));
    return steps;
  }

  /** Sends each step to the sequence's drafter and then to its coordinator, since the next round waits for the drafter. */
  private publish(
    batch: readonly BatchEntry[],
    steps: readonly (Step | undefined)[],
    pass: PassResult,
    clock: RoundClock,
  ): void {
    const decoding = batch.map(({ sequence }) => sequence).filter(({ isPrefilling }) => !isPrefilling);
    const plainMs = decoding.length > 0 ? this.costs.passMsOf(decoding)(0) : undefined;
    for (const [index, entry] of batch.entries()) {
      const step = steps[index];
      if (!step) continue;
      const { sequence } = entry;
      const { finishReason } = sequence;
      const timing = timingOf(entry, clock, pass.ms);
      if (this.sequences.size === 1) this.costs.observeChannel(entry, timing);
      if (!sequence.isPrefilling) step.plainMs = plainMs;
      sequence.committedAt = clock.endMs;
      if (finishReason === 'FINISH_REASON_UNSPECIFIED') sequence.sendVerdict(() => this.costsOf(sequence));
      else this.drop(this.callOf(sequence));
      if (sequence.inspection) step.detail = sequence.inspection.take(entry.draft.tree);
      sequence.report.add(step, timing, finishReason);
    }
  }

  /** A bad message fails its own call or stream, and no other. */
  receive(input: TargetInput): void {
    try {
      if (input.type === 'decode') this.admit(input.call, input.request);
      else if (input.type === 'cancel') this.drop(input.call);
      else if (input.type === 'exchange') this.channel.receive(input.stream, input.message);
      else this.channel.hangUp(input.stream);
    } catch (error) {
      const failure = failureOf(error);
      if ('call' in input) {
        this.send({ type: 'failed', call: input.call, failure });
      } else {
        this.channel.hangUp(input.stream);
        this.send({ type: 'hang-up', stream: input.stream, failure });
      }
    }
  }

  get occupancy(): string {
    return `${[...this.sequences.keys()]} ${this.memory.short}`;
  }

  status(): LoopStatus {
    const { model, precision, engine, arithmetic, leader } = this.target.runner;
    const { weights, caches, maxSequences } = model;
    return {
      drafters: [],
      weightBytes: weights.manifest.bytes,
      cacheBytes: caches.bytes,
      peakCacheBytes: caches.peakBytes,
      sequences: this.sequences.size,
      shards: leader?.reports ?? [],
      timeline: (this.sequences.size === 0 && this.host.recorder?.latest()) || [],
      target: {
        precision,
        engine,
        arithmetic,
        maxBatch: maxSequences,
        takesGrammars: true,
        calibrated: this.target.addOns.shiftBound !== undefined,
        ...this.memory.status([...this.sequences.values()]),
      },
    };
  }

  private readonly sendToDrafter = (stream: number, message: ExchangeResponse): void =>
    this.send({ type: 'exchange', stream, message });

  private admit(call: number, request: DecodeRequest): void {
    const progress = (response: DecodeResponse) => this.send({ type: 'decoded', call, response });
    const checked = checkSequence(request.sequence);
    const Kind = checked.beamSearch ? BeamSequence : TextSequence;
    const sequence = new Kind(checked, request, this.target, { progress, channel: this.sendToDrafter });
    this.memory.check(sequence);
    sequence.constraint = constraintOf(checked, sequence.tokens, this.grammars);
    this.sequences.set(call, sequence);
    // This empty report tells the coordinator that the sequence is here, so that its drafter may attach.
    sequence.report.flush();
  }

  private fail(sequence: TargetSequence, failure: Failure): void {
    const call = this.callOf(sequence);
    this.drop(call);
    this.send({ type: 'failed', call, failure });
  }

  private drop(call: number): void {
    const sequence = this.sequences.get(call);
    if (!sequence) return;
    this.sequences.delete(call);
    sequence.link.close();
    sequence.constraint?.release();
    this.memory.retire(sequence);
  }

  private callOf(sequence: TargetSequence): number {
    return [...this.sequences].find(([, other]) => other === sequence)![0];
  }

  private costsOf(sequence: TargetSequence): Costs {
    return this.costs.predict(sequence, Math.min(this.sequences.size, this.target.runner.model.maxSequences));
  }
}
