import type { CandidateNode } from '../../decoding/candidate-tree.js';
import { RunningMean } from '../../decoding/running-mean.js';
import type { Draft } from '../round.js';

const RATE = 0.015;
/** It starts hopeful, so that every drafter that could pay gets tried. */
const HOPEFUL_FIRST_GUESS = 0.94;
/** A drafter that starts below that gains from its second guesses: by this share of the shortfall, as a start. */
const MADE_UP = 0.1;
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

  observe({ tree, promised }: Pick<Draft, 'tree' | 'promised'>, committed: readonly number[]): void {
    if (promised !== undefined) {
      this.committed.observe(committed.length);
      this.promised.observe(promised);
    }
    let node: CandidateNode | undefined = tree.root;
    for (const token of committed) {
      if (!node?.children?.[0]) return;
      this.right.observe(node.children[0].path.at(-1) === token ? 1 : 0);
      node = node.children.find(({ path }) => path.at(-1) === token);
    }
  }
}
