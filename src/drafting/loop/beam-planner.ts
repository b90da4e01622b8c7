// Decides how many steps of a beam search are worth drafting. Every drafted beam is a row for the target, and a step is
// accepted only if it holds all of the target's beams. So where rows cost time, a wide search is quickest with no
// draft.

import { MAX_DRAFTED_BEAMS } from '../../decoding/beams/search-space.js';
import { RunningMean } from '../../decoding/running-mean.js';
import { verifyMsOf } from '../../decoding/tree-sizing.js';
import type { Costs } from '../../services/grpc/messages.js';
import type { DraftCost } from '../capabilities.js';
import type { Drafter } from '../drafter.js';
import { expectedFirstGuess } from '../routing/track-record.js';

const MAX_STEPS = 8;
/** Drafting must be forecast to reach this many times the plain rate. */
const MARGIN = 1.05;
const LEARNING_RATE = 0.05;

/** Plans for one drafter at one pair of widths: the target's number of beams, and the drafter's. */
export class BeamPlanner {
  /** How often a drafted step is accepted, once the steps before it have been. */
  private readonly accepted: RunningMean;

  constructor(
    drafter: Drafter,
    private readonly width: number,
    readonly draftWidth: number,
  ) {
    this.accepted = new RunningMean(expectedFirstGuess(drafter) ** Math.sqrt(width), LEARNING_RATE);
  }

  /** Returns the most steps that fit in a proposal, when the search has `remaining` steps to go. */
  limit(remaining: number): number {
    return Math.min(remaining - 1, Math.floor(MAX_DRAFTED_BEAMS / this.draftWidth));
  }

  /**
   * Returns how many steps to draft, which is 0 if plain search is as quick. A drafter's further rows are taken to slow
   * its pass as much as they slow the target's.
   */
  steps({ verifyMs, channelMs }: Costs, { passMs, catchUpMs }: DraftCost, remaining: number): number {
    const { width, draftWidth } = this;
    const stepMs = (passMs * verifyMsOf(verifyMs, draftWidth - 1)) / verifyMs[0]!;
    let best = { steps: 0, ms: verifyMsOf(verifyMs, width - 1) / MARGIN };
    for (let steps = 1, gained = 1; steps <= Math.min(MAX_STEPS, this.limit(remaining)); steps++) {
      gained += this.accepted.value ** steps;
      const roundMs = verifyMsOf(verifyMs, width - 1 + steps * draftWidth) + channelMs + steps * stepMs;
      const ms = roundMs / gained + catchUpMs / remaining;
      if (ms < best.ms) best = { steps, ms };
    }
    return best.steps;
  }

  /** Learns from a round in which `accepted` of the `drafted` steps were accepted. */
  observe(drafted: number, accepted: number): void {
    for (let step = 0; step < Math.min(drafted, accepted + 1); step++) this.accepted.observe(step < accepted ? 1 : 0);
  }
}
