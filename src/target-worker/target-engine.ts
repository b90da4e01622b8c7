import { RunningMean } from '../decoding/running-mean.js';
import { type Failure, failureOf } from '../errors.js';
import type { Cut, PassResult } from '../runtime/model.js';
import type { Runner } from '../runtime/runner.js';
import type { KvLimits } from '../runtime/runner-spec.js';
import type { Engine, EngineHost, EngineStatus } from '../services/engine.js';
import type {
  Costs,
  DecodeRequest,
  DecodeResponse,
  ExchangeRequest,
  ExchangeResponse,
  Step,
  Timing,
} from '../services/grpc/messages.js';
import { checkSequence } from '../services/sequence.js';
import { NO_TIME } from '../services/timing.js';
import { BeamSequence } from './beam-sequence.js';
import { ChannelHub } from './channel-hub.js';
import { EarlyExit } from './early-exit.js';
import { KvBudget } from './kv-budget.js';
import { schedule } from './scheduler.js';
import type { TargetSequence, Turn } from './target-sequence.js';
import { TextSequence } from './text-sequence.js';

/** The largest tree that the cost model may choose. */
const SIZED_TREE_NODES = 16;
/** A drafter is waited for this many plain passes, and at least this long. */
const DEADLINE = { passes: 30, ms: 1000 };

/** `call` numbers a Decode call, and `stream` a stream of the token channel. */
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

/** Decodes a batch of sequences, verifying whatever drafts it is sent. */
export class TargetEngine implements Engine<TargetInput> {
  private readonly sequences = new Map<number, TargetSequence>();
  private readonly channel: ChannelHub;
  private readonly memory: KvBudget;
  private readonly exit: EarlyExit | undefined;
  private readonly channelMs = new RunningMean(2, 0.1);
  /** How many sequences shared the last round trip to the drafter. */
  private sharingTrip = 1;

  constructor(
    private readonly runner: Runner,
    private readonly send: (message: TargetOutput) => void,
    limits: KvLimits = { kvCacheBytes: Infinity, prefixCache: 0 },
    private readonly host: Omit<EngineHost, 'fail'> = { flush() {} },
  ) {
    this.exit = runner.exit && new EarlyExit(runner.exit, runner.model.architecture.hiddenSize);
    this.memory = new KvBudget(runner.model, limits);
    this.channel = new ChannelHub(this.sequences, runner, (sequence) => this.costs(sequence), this.sendDown);
  }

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

  /** The round: take the proposals, verify them in one pass, commit. */
  async step(): Promise<number> {
    const { latency } = this.runner;
    const start = performance.now();
    const deadlineMs = Math.max(DEADLINE.ms, DEADLINE.passes * latency.shareMs({ rows: 1, context: 0 }, 1));
    const turns = schedule(this.memory.arrange([...this.sequences.values()]), deadlineMs);
    if (typeof turns === 'number') return turns;

    const { logits, ms } = await this.verify(turns);
    if (turns.every(({ sequence }) => sequence.committedAt !== undefined)) {
      const loads = turns.map(({ sequence, entry }) => ({ rows: entry.rows.length, context: sequence.tokens.length }));
      latency.observe(loads, performance.now() - start);
    }

    const verified = performance.now();
    for (const { sequence } of turns) sequence.shareCache();
    this.sharingTrip = Math.max(1, turns.filter(({ drafter }) => drafter).length);
    const steps = turns.map((turn, index) =>
      logits[index]!.length > 0 ? this.commit(turn, logits[index]!) : undefined,
    );
    const end = performance.now();
    for (const [index, turn] of turns.entries()) {
      turn.sequence.inspection?.own.add('commit', verified, end);
      if (steps[index]) this.publish(turn, steps[index], this.timing(turn, start, end, ms), end);
    }
    this.host.timeline?.add('commit', verified, undefined, String(steps[0]?.tokens.length ?? 0));
    return 0;
  }

  get occupancy(): string {
    return `${[...this.sequences.keys()]} ${this.memory.short}`;
  }

  status(): EngineStatus {
    const { model, precision, engine, arithmetic, leader, shiftBound } = this.runner;
    const { weights, caches, maxSequences } = model;
    return {
      drafters: [],
      weightBytes: weights.manifest.bytes,
      cacheBytes: caches.bytes,
      peakCacheBytes: caches.peakBytes,
      sequences: this.sequences.size,
      shards: leader?.reports ?? [],
      timeline: (this.sequences.size === 0 && this.host.timeline?.take()) || [],
      target: {
        precision,
        engine,
        arithmetic,
        maxBatch: maxSequences,
        calibrated: shiftBound !== undefined,
        ...this.memory.status([...this.sequences.values()]),
      },
    };
  }

  private readonly sendDown = (stream: number, message: ExchangeResponse): void =>
    this.send({ type: 'exchange', stream, message });

  /** One pass. A drafter that works meanwhile hears of its tree before it, and from the early exit within it. */
  private async verify(turns: readonly Turn[]): Promise<PassResult> {
    const { exit, host } = this;
    const ahead = turns.filter((turn) => turn.ahead);
    for (const { sequence, tree } of ahead) sequence.link.announce(tree);
    if (ahead.length > 0) host.flush();

    let stretch = {
      kind: turns[0]!.sequence.committedAt === undefined ? 'prefill' : 'prefix',
      start: performance.now(),
    };
    const begin = (kind: string) => {
      host.timeline?.add(stretch.kind, stretch.start, undefined, stretch.kind === 'prefix' ? turns[0]!.rendezvous : '');
      for (const { sequence } of turns)
        sequence.inspection?.own.add(sequence.committedAt === undefined ? 'prefill' : stretch.kind, stretch.start);
      stretch = { kind, start: performance.now() };
    };
    const atExit = async (cut: Cut) => {
      begin('exit');
      exit!.send(turns, cut);
      host.flush();
      begin('suffix');
    };
    const wanted = exit && turns.some(({ kappa }) => kappa > 0);
    const result = await this.runner.model.pass(
      turns.map(({ entry }) => entry),
      wanted ? atExit : undefined,
    );
    begin('commit');
    return result;
  }

  private admit(call: number, request: DecodeRequest): void {
    const progress = (response: DecodeResponse) => this.send({ type: 'decoded', call, response });
    const checked = checkSequence(request.sequence);
    const Kind = checked.beamSearch ? BeamSequence : TextSequence;
    const sequence = new Kind(checked, request, this.runner, { progress, channel: this.sendDown });
    this.memory.check(sequence);
    this.sequences.set(call, sequence);
    sequence.report.flush();
  }

  private drop(call: number): void {
    const sequence = this.sequences.get(call);
    if (!sequence) return;
    this.sequences.delete(call);
    sequence.link.close();
    this.memory.retire(sequence);
  }

  private callOf(sequence: TargetSequence): number {
    return [...this.sequences].find(([, other]) => other === sequence)![0];
  }

  /** A sequence that cannot be sampled fails alone. */
  private commit(turn: Turn, logits: readonly Float32Array[]): Step | undefined {
    try {
      const step = turn.sequence.commit(turn, logits);
      this.exit?.learn(turn.sequence, step.tokens);
      return step;
    } catch (error) {
      const call = this.callOf(turn.sequence);
      this.drop(call);
      this.send({ type: 'failed', call, failure: failureOf(error) });
      return undefined;
    }
  }

  private publish({ sequence, tree }: Turn, step: Step, timing: Timing, now: number): void {
    const { finishReason } = sequence;
    sequence.committedAt = now;
    // The drafter hears first: the next round waits for it.
    if (finishReason === 'FINISH_REASON_UNSPECIFIED') sequence.tell(() => this.costs(sequence));
    else this.drop(this.callOf(sequence));
    if (sequence.inspection) step.detail = sequence.inspection.take(tree);
    sequence.report.add(step, timing, finishReason);
  }

  /** Splits the time since the sequence's last token. */
  private timing(
    { sequence: { committedAt }, proposal, ahead }: Turn,
    start: number,
    end: number,
    passMs: number,
  ): Timing {
    if (committedAt === undefined) return NO_TIME;
    const waitMs = start - committedAt;
    const draftPassMs = Math.min(waitMs, proposal?.passMs ?? 0);
    const draftOtherMs = Math.min(waitMs - draftPassMs, proposal?.otherMs ?? 0);
    const channelMs = waitMs - draftPassMs - draftOtherMs;
    // In a batch the wait includes other sequences' drafting.
    if (proposal && !ahead && this.sequences.size === 1)
      this.channelMs.observe(Math.min(channelMs, 4 * this.channelMs.value));
    return { targetPassMs: passMs, targetOtherMs: end - start - passMs, draftPassMs, draftOtherMs, channelMs };
  }

  /** A sequence's share of a round, if every sequence in the batch were like it. */
  private costs({ tokens }: TargetSequence): Costs {
    const { latency, model } = this.runner;
    const batch = Math.min(this.sequences.size, model.maxSequences);
    const verifyMs = Array.from({ length: SIZED_TREE_NODES + 1 }, (_, nodes) =>
      latency.shareMs({ rows: nodes + 1, context: tokens.length }, batch),
    );
    return { verifyMs, channelMs: this.channelMs.value / this.sharingTrip };
  }
}
