// Under shared noise a guess is accepted when it is the target's noised argmax too. That chance is not
// the drafter's probability q: it is a softmax of the drafter's noised logits, as sharp as the drafter
// is faithful. The sharpness, and the chance that no guess is right, are fitted as verdicts arrive.
import type { PathMap } from './path-map.js';
import type { Ranking } from './ranking.js';

const LEARNING_RATE = 0.03;
const MISS_RATE = 0.01;
const MAX_STEP = 0.15;

export class AcceptanceChance {
  private logSharpness: number;

  constructor(
    sharpness = 3,
    private miss = 0.02,
  ) {
    this.logSharpness = Math.log(sharpness);
  }

  /** The chance of each guess, from their scores, best first. */
  chances(scores: readonly number[]): number[] {
    return this.softmax(scores).map((share) => share * (1 - this.miss));
  }

  /** Learns that the guess at `index` was right; -1 if none was. */
  observe(scores: readonly number[], index: number): void {
    this.miss += MISS_RATE * ((index < 0 ? 1 : 0) - this.miss);
    if (index < 0) return;
    const expected = this.softmax(scores).reduce((sum, share, at) => sum + share * scores[at]!, 0);
    const gradient = Math.exp(this.logSharpness) * (scores[index]! - expected);
    this.logSharpness += Math.max(-MAX_STEP, Math.min(MAX_STEP, LEARNING_RATE * gradient));
  }

  /** Observes each committed token whose position was ranked. */
  learn(rankings: PathMap<Ranking>, committed: readonly number[], keyOf = (path: readonly number[]) => path): void {
    for (const [depth, token] of committed.entries()) {
      const ranking = rankings.get(keyOf(committed.slice(0, depth)));
      if (ranking) this.observe(ranking.scores, ranking.tokens.indexOf(token));
    }
  }

  private softmax(scores: readonly number[]): number[] {
    const weights = scores.map((score) => Math.exp((score - scores[0]!) * Math.exp(this.logSharpness)));
    const total = weights.reduce((sum, weight) => sum + weight, 0);
    return weights.map((weight) => weight / total);
  }
}
