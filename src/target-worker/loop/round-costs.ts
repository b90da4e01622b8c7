import type { LatencyModel } from '../../decoding/latency-model.js';
import { RunningMean } from '../../decoding/running-mean.js';
import { NO_TIME } from '../../requests/timing.js';
import type { Costs, Timing } from '../../services/grpc/messages.js';
import type { BatchEntry, TargetSequence } from '../sequences/target-sequence.js';
import type { RoundClock } from './round-clock.js';

/** Drafters are sent the cost of each tree size up to this one, so it is the largest that they choose by themselves. */
const MAX_COSTED_NODES = 47;
/** The target waits for a drafter for this many plain passes, and for at least this many milliseconds. */
const DEADLINE = { passes: 30, ms: 1000 };

/** Learns what rounds cost from those that have run. Drafters size their trees by its predictions. */
export class RoundCosts {
  /** The time that a round loses to messages on the token channel. */
  private readonly channelMs = new RunningMean(2, 0.1);
  /** How many sequences shared the last round trip to the drafter. */
  private sequencesInTrip = 1;

  constructor(private readonly latency: LatencyModel) {}

  /** How long the target waits for a proposal before it decodes without one. */
  get deadlineMs(): number {
    return Math.max(DEADLINE.ms, DEADLINE.passes * this.latency.shareMs({ rows: 1, context: 0 }, 1));
  }

  /** Predicts one sequence's share of a round for each size of tree, in a batch of sequences that are all like it. */
  predict({ tokens }: TargetSequence, batchSize: number): Costs {
    const verifyMs = Array.from({ length: MAX_COSTED_NODES + 1 }, (_, nodes) =>
      this.latency.shareMs({ rows: nodes + 1, context: tokens.length }, batchSize),
    );
    return { verifyMs, channelMs: this.channelMs.value / this.sequencesInTrip };
  }

  /** Returns a function that predicts a pass over these sequences, with so many further rows among them. */
  passMsOf(sequences: readonly TargetSequence[]): (furtherRows: number) => number {
    const { length: count } = sequences;
    const context = sequences.reduce((sum, { tokens }) => sum + tokens.length, 0) / count;
    return (furtherRows) => count * this.latency.shareMs({ rows: 1 + furtherRows / count, context }, count);
  }

  /** Learns from a pass that has just run. Call it before the tokens are committed. */
  observePass(batch: readonly BatchEntry[], ms: number): void {
    this.sequencesInTrip = Math.max(1, batch.filter(({ draft }) => draft.drafter).length);
    if (batch.some(({ sequence }) => sequence.isPrefilling)) return;
    const loads = batch.map(({ sequence, input }) => ({ rows: input.rows.length, context: sequence.tokens.length }));
    this.latency.observe(loads, ms);
  }

  /**
   * Learns what the channel costs from a round's timing. Call it only for a sequence that is alone in the worker,
   * because in a batch its wait includes the other sequences' drafting.
   */
  observeChannel({ draft }: BatchEntry, { channelMs }: Timing): void {
    if (draft.latest && draft.current?.origin !== 'ORIGIN_AHEAD')
      this.channelMs.observe(Math.min(channelMs, 4 * this.channelMs.value));
  }
}

/** Splits the time since a sequence's last token between the target, the drafter and the channel. */
export function timingOf({ sequence, draft }: BatchEntry, { startMs, endMs }: RoundClock, passMs: number): Timing {
  if (sequence.committedAt === undefined) return NO_TIME;
  const waitMs = startMs - sequence.committedAt;
  const draftPassMs = Math.min(waitMs, draft.latest?.passMs ?? 0);
  const draftOtherMs = Math.min(waitMs - draftPassMs, draft.latest?.otherMs ?? 0);
  const channelMs = waitMs - draftPassMs - draftOtherMs;
  return { targetPassMs: passMs, targetOtherMs: endMs - startMs - passMs, draftPassMs, draftOtherMs, channelMs };
}
