import { RunningMean } from '../decoding/running-mean.js';

const RATE = 0.015;
/** It starts hopeful, so that every drafter that could pay gets tried. */
const HOPEFUL_FIRST_GUESS = 0.9;
/** The weight of the start, as a round of this many tokens. */
const TYPICAL_ROUND = 2;

/** How a drafter has done lately. */
export class TrackRecord {
  private readonly right: RunningMean;
  private readonly committed = new RunningMean(TYPICAL_ROUND, RATE);
  private readonly promised = new RunningMean(TYPICAL_ROUND, RATE);

  constructor(firstGuess = HOPEFUL_FIRST_GUESS) {
    this.right = new RunningMean(firstGuess, RATE);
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
