import { addTimings, NO_TIME } from '../../requests/timing.js';
import type { DecodeResponse, FinishReason, SearchResult, Step, Timing } from '../../services/grpc/messages.js';

/**
 * Each report wakes this process's I/O thread, the coordinator and the client, which take a core from
 * the next pass. So quick rounds are reported together, still faster than anyone reads.
 */
const MIN_INTERVAL_MS = 80;

/** Gathers one sequence's steps for the coordinator. The first and the last leave at once. */
export class ProgressReport {
  /** How many tokens the sequence found in the prefix cache when it first started. */
  cachedTokens: number | undefined;
  /** A beam search's result, which is set when it ends. */
  search: SearchResult | undefined;
  private steps: Step[] = [];
  private timing = NO_TIME;
  private sentAt = -Infinity;

  constructor(
    private readonly attempt: number,
    private position: number,
    private readonly send: (response: DecodeResponse) => void,
  ) {}

  add(step: Step, timing: Timing, finishReason: FinishReason): void {
    this.steps.push(step);
    this.timing = addTimings(this.timing, timing);
    const now = performance.now();
    if (finishReason === 'FINISH_REASON_UNSPECIFIED' && now - this.sentAt < MIN_INTERVAL_MS) return;
    this.sentAt = now;
    this.flush(finishReason);
  }

  /** Sends any steps that are being held. Call it when the next step may be long in coming. */
  flushSteps(): void {
    if (this.steps.length > 0) this.flush();
  }

  /** Sends a report now, even if it has no steps. */
  flush(finishReason: FinishReason = 'FINISH_REASON_UNSPECIFIED'): void {
    const { attempt, position, steps, timing, search, cachedTokens = 0 } = this;
    this.send({ attempt, position, steps, timing, finishReason, cachedTokens, search });
    for (const step of steps) this.position += step.tokens.length;
    this.steps = [];
    this.timing = NO_TIME;
  }
}
