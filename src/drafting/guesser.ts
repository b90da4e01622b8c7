// Turns a drafter's logits into guesses. It adds the target's noise and penalties, so it guesses the sampled
// token, and it learns from the verdicts what chance each guess has.
import { AcceptanceChance } from '../decoding/acceptance-chance.js';
import type { Guess } from '../decoding/candidate-tree.js';
import { PathMap } from '../decoding/path-map.js';
import type { Ranking } from '../decoding/ranking.js';
import { isGreedy, rank } from '../decoding/sampler.js';
import type { DraftSequence } from './drafter.js';

/** Chances come from a softmax over at least this many of the best tokens. */
const MIN_RANKED = 6;

export class Guesser {
  private readonly fits: Record<'greedy' | 'sampled', AcceptanceChance>;
  private readonly rankings = new WeakMap<DraftSequence, PathMap<Ranking>>();

  /** `faithful` is for a drafter that is expected to be nearly always right. */
  constructor(faithful: boolean) {
    const fit = () => (faithful ? new AcceptanceChance() : new AcceptanceChance(1.5, 0.15));
    this.fits = { greedy: fit(), sampled: fit() };
  }

  guesses(sequence: DraftSequence, path: readonly number[], logits: Float32Array, width: number): Guess[] {
    const { tokens, promptLength, sampling } = sequence;
    const ranking = rank(logits, sampling, { tokens, promptLength, path }, Math.max(MIN_RANKED, width));
    this.rankings.set(sequence, (this.rankings.get(sequence) ?? new PathMap<Ranking>()).set(path, ranking));
    const chances = this.fitOf(sequence).chances(ranking.scores);
    return ranking.tokens.slice(0, width).map((token, index) => ({ token, chance: chances[index]! }));
  }

  commit(sequence: DraftSequence, from: number): void {
    const [rankings, committed] = [this.rankings.get(sequence), sequence.tokens.slice(from)];
    if (!rankings) return;
    this.fitOf(sequence).learn(rankings, committed);
    rankings.advance(committed);
  }

  private fitOf({ sampling }: DraftSequence): AcceptanceChance {
    return isGreedy(sampling) ? this.fits.greedy : this.fits.sampled;
  }
}
