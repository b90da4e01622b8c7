// Turns a drafter's logits into guesses. It applies the target's noise and penalties, so it guesses the token that the
// target will sample. Rejection sampling and beam search bring their own ways to choose. It learns from the verdicts
// what chance each guess has.

import { DrawChance } from '../../../decoding/acceptance/draw-chance.js';
import type { Draws } from '../../../decoding/acceptance/draws.js';
import { AcceptanceChance, type ChanceFit, type NoisedScores } from '../../../decoding/acceptance-chance.js';
import type { Guess } from '../../../decoding/candidate-tree.js';
import { gumbel, noiseAt } from '../../../decoding/noise.js';
import { PathMap } from '../../../decoding/path-map.js';
import type { Ranking } from '../../../decoding/ranking.js';
import { isGreedy, rank } from '../../../decoding/sampler.js';
import { legalLogits } from '../../constrained.js';
import type { DraftSequence } from '../../draft-sequence.js';

/** Chances come from a softmax over at least this many of the best tokens. */
const MIN_RANKED = 6;
/** Where the fit starts for a drafter that is nearly always right. */
const FAITHFUL: ChanceFit = { sharpness: 3, doubt: 0, unranked: 0.2 };
/** Where it starts for any other. These values are near those of the shipped speculators. */
const ROUGH: ChanceFit = { sharpness: 1, doubt: 0.05, unranked: 1.2 };

type Ranked = Ranking & NoisedScores;

export class Guesser {
  private readonly fits: Record<'greedy' | 'sampled', AcceptanceChance>;
  /** What was guessed after each path, kept until the verdict shows whether it was right. */
  private readonly rankings = new WeakMap<DraftSequence, PathMap<Ranked>>();
  private readonly drawFit: DrawChance;
  private readonly draws = new WeakMap<DraftSequence, PathMap<Draws>>();

  /**
   * `faithful` is for a drafter that is expected to be nearly always right. `marginals` is for one whose guesses depend
   * only on the depth, so that any path which gets that deep shows whether they were right.
   */
  constructor(
    faithful: boolean,
    private readonly marginals = false,
  ) {
    const fit = () => new AcceptanceChance(faithful ? FAITHFUL : ROUGH);
    this.fits = { greedy: fit(), sampled: fit() };
    this.drawFit = new DrawChance(faithful ? 0.93 : 0.6);
  }

  guesses(sequence: DraftSequence, path: readonly number[], unmasked: Float32Array, width: number): Guess[] {
    const logits = legalLogits(sequence, path, unmasked);
    if (sequence.likeliest) return sequence.likeliest(logits, path, width);
    if (sequence.draw) {
      const draws = sequence.draw(logits, path, width);
      this.draws.set(sequence, (this.draws.get(sequence) ?? new PathMap<Draws>()).set(path, draws));
      return this.drawFit.guesses(draws);
    }
    const { tokens, promptLength, sampling } = sequence;
    const best = rank(logits, sampling, { tokens, promptLength, path }, Math.max(MIN_RANKED, width));
    const key = noiseAt(sampling, tokens.length + path.length);
    const ranking = {
      ...best,
      noises: isGreedy(sampling) ? undefined : best.tokens.map((token) => gumbel(key, token)),
    };
    this.rankings.set(sequence, (this.rankings.get(sequence) ?? new PathMap<Ranked>()).set(this.keyOf(path), ranking));
    const chances = this.fitOf(sequence).chances(ranking);
    return ranking.tokens.slice(0, width).map((token, index) => ({ token, chance: chances[index]! }));
  }

  commit(sequence: DraftSequence, from: number): void {
    const rankings = this.rankings.get(sequence);
    const committed = sequence.tokens.slice(from);
    for (const [depth, token] of committed.entries()) {
      const draws = this.draws.get(sequence)?.get(committed.slice(0, depth));
      if (draws) this.drawFit.observe(draws, token);
    }
    this.draws.delete(sequence);
    if (!rankings) return;
    this.fitOf(sequence).learn(rankings, committed, this.keyOf);
    rankings.advance(this.keyOf(committed));
  }

  private readonly keyOf = (path: readonly number[]): readonly number[] => (this.marginals ? path.map(() => 0) : path);

  private fitOf({ sampling }: DraftSequence): AcceptanceChance {
    return isGreedy(sampling) ? this.fits.greedy : this.fits.sampled;
  }
}
