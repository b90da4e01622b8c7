// How many steps of a beam search are worth drafting. Every drafted beam is a row for the target, and a step is accepted
// only if it holds all K, so where rows cost time a wide search is quickest with no draft.

import { MAX_DRAFTED_BEAMS } from '../../decoding/beams/search-space.js';
import { RunningMean } from '../../decoding/running-mean.js';
import { verifyMsOf } from '../../decoding/tree-sizing.js';
import type { Costs } from '../../services/grpc/messages.js';
import type { DraftCost } from '../capabilities.js';
import type { Drafter } from '../drafter.js';

const MAX_STEPS = 8;
/** Drafting must promise this many times the plain rate. */
const MARGIN = 1.05;
const [HOPEFUL_FIRST_GUESS, LEARNING_RATE] = [0.94, 0.05];

/** One drafter's record at one pair of widths. */
export class BeamPlanner {
  private readonly accepted: RunningMean;

  constructor(
    { firstGuess, follows }: Drafter,
    private readonly width: number,
    readonly draftWidth: number,
  ) {
    const chance = firstGuess ?? follows?.firstGuess ?? HOPEFUL_FIRST_GUESS;
    this.accepted = new RunningMean(chance ** Math.sqrt(width), LEARNING_RATE);
  }

  /** The most that fit a proposal, with `remaining` steps to go. */
  limit(remaining: number): number {
    return Math.min(remaining - 1, Math.floor(MAX_DRAFTED_BEAMS / this.draftWidth));
  }

  /** 0 if plain search is as quick. A drafter's further rows are taken to cost it what they cost the target. */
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

  observe(drafted: number, accepted: number): void {
    for (let step = 0; step < Math.min(drafted, accepted + 1); step++) this.accepted.observe(step < accepted ? 1 : 0);
  }
}
