import type { CandidateNode } from '../../decoding/candidate-tree.js';
import { RunningMean } from '../../decoding/running-mean.js';
import type { Drafter } from '../drafter.js';
import type { Draft } from '../round.js';

const LEARNING_RATE = 0.015;
/** A drafter that gives no estimate of its own starts this high, so that every drafter that could pay gets tried. */
const HOPEFUL_FIRST_GUESS = 0.94;
/** A drafter that starts lower is assumed to make up this share of the shortfall with its second guesses. */
const SHORTFALL_MADE_UP = 0.1;
/** The tokens of a typical round, from which the means of committed and of forecast tokens start. */
const TYPICAL_ROUND = 2;

/** Returns how often a drafter's first guess is taken to be right, until that has been measured. */
export function expectedFirstGuess({ firstGuess, follows }: Drafter): number {
  return firstGuess ?? follows?.firstGuess ?? HOPEFUL_FIRST_GUESS;
}

/** How a drafter has done lately. */
export class TrackRecord {
  private readonly firstGuessHits: RunningMean;
  private readonly committedTokens: RunningMean;
  private readonly forecastTokens = new RunningMean(TYPICAL_ROUND, LEARNING_RATE);

  constructor(firstGuess: number) {
    this.firstGuessHits = new RunningMean(firstGuess, LEARNING_RATE);
    const rateOverForecast = 1 + SHORTFALL_MADE_UP * Math.max(0, HOPEFUL_FIRST_GUESS - firstGuess);
    this.committedTokens = new RunningMean(rateOverForecast * TYPICAL_ROUND, LEARNING_RATE);
  }

  /** How often the drafter's first guess is the target's token. */
  get firstGuess(): number {
    return this.firstGuessHits.value;
  }

  /**
   * The drafter's real rate, divided by the rate that was forecast for a chain. Good second guesses, and knowing when it
   * is sure, put a drafter above 1.
   */
  get rateOverForecast(): number {
    return this.committedTokens.value / this.forecastTokens.value;
  }

  /** Learns from a round. The first guess is judged at each node along the committed path. */
  observe({ tree, forecastTokens }: Pick<Draft, 'tree' | 'forecastTokens'>, committed: readonly number[]): void {
    if (forecastTokens !== undefined) {
      this.committedTokens.observe(committed.length);
      this.forecastTokens.observe(forecastTokens);
    }
    let node: CandidateNode | undefined = tree.root;
    for (const token of committed) {
      if (!node?.children?.[0]) return;
      if (!node.children[0].isForced) this.firstGuessHits.observe(node.children[0].path.at(-1) === token ? 1 : 0);
      node = node.children.find(({ path }) => path.at(-1) === token);
    }
  }
}
