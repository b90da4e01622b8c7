import { RunningMean } from '../decoding/running-mean.js';

const RATE = 0.015;
/** It starts hopeful, so that every drafter that could pay gets tried. */
const HOPEFUL_FIRST_GUESS = 0.94;
/** A drafter that starts below that gains from its second guesses: by this share of the shortfall, as a start. */
const MADE_UP = 0.3;
/** The weight of the start, as a round of this many tokens. */
const TYPICAL_ROUND = 2;

/** How a drafter has done lately. */
export class TrackRecord {
  private readonly right: RunningMean;
  private readonly committed: RunningMean;
  private readonly promised = new RunningMean(TYPICAL_ROUND, RATE);

  constructor(firstGuess = HOPEFUL_FIRST_GUESS) {
    this.right = new RunningMean(firstGuess, RATE);
    const overForecast = 1 + MADE_UP * Math.max(0, HOPEFUL_FIRST_GUESS - firstGuess);
    this.committed = new RunningMean(overForecast * TYPICAL_ROUND, RATE);
  }

  /** How often its first guess is the target's token. */
  get firstGuess(): number {
    return this.right.value;
  }

  /** Its rate over that forecast for a chain. Second guesses, and knowing when it is sure, put a drafter above 1. */
  get overForecast(): number {
    return this.committed.value / this.promised.value;
  }

  observeGuess(right: boolean): void {
    this.right.observe(right ? 1 : 0);
  }

  observeRound(committed: number, promised: number): void {
    this.committed.observe(committed);
    this.promised.observe(promised);
  }
}
