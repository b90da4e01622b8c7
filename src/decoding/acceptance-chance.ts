// Estimates the chance that the target accepts each guess. Under shared noise a guess is accepted when it is the
// target's noised argmax too, and that chance is not the drafter's probability. It is modelled as a softmax of the
// drafter's noised logits with three parameters, which are fitted as verdicts arrive.
import type { PathMap } from './path-map.js';
import type { Ranking } from './ranking.js';

const LEARNING_RATES = { sharpness: 0.02, doubt: 0.002, unranked: 0.03 };
/** The most that one verdict may change the logarithm of the sharpness. */
const MAX_STEP = 0.15;

/** Scores, best first, and under sampling the Gumbel noise in each. */
export interface NoisedScores {
  readonly scores: readonly number[];
  readonly noises?: readonly number[] | undefined;
}

export interface ChanceFit {
  /** What the scores are multiplied by before the softmax. It is higher for a drafter that is closer to the target. */
  readonly sharpness: number;
  /** What a unit of noise takes from a guess's log-odds. A guess counts for less the more it owes to its noise. */
  readonly doubt: number;
  /** The weight of all the unranked tokens, as a multiple of the last ranked token's weight times the number ranked. */
  readonly unranked: number;
}

export class AcceptanceChance {
  private readonly fit: Record<keyof ChanceFit, number>;

  constructor(start: ChanceFit) {
    this.fit = { ...start };
  }

  /** Returns the chance of each ranked token. */
  chances(ranked: NoisedScores): number[] {
    return this.shares(ranked).slice(0, -1);
  }

  /** Learns that the guess at `index` was right. An index of -1 says that none was. */
  observe(ranked: NoisedScores, index: number): void {
    const { fit } = this;
    const { scores, noises = [] } = ranked;
    const shares = this.shares(ranked);
    if (scores.length === 0) return;
    // A feature's observed value less its expected one is the slope of the log-likelihood in that feature's weight.
    const gradientOf = (feature: (at: number) => number) =>
      shares.reduce((left, share, at) => left - share * feature(at), feature(index < 0 ? scores.length : index));
    const slope = fit.sharpness * gradientOf((at) => scores[at] ?? scores.at(-1)!);
    fit.sharpness *= Math.exp(Math.max(-MAX_STEP, Math.min(MAX_STEP, LEARNING_RATES.sharpness * slope)));
    fit.doubt -= LEARNING_RATES.doubt * gradientOf((at) => noises[at] ?? 0);
    fit.unranked *= Math.exp(LEARNING_RATES.unranked * gradientOf((at) => (at < scores.length ? 0 : 1)));
  }

  /** Observes each committed token whose position was ranked. */
  learn(
    rankings: PathMap<Ranking & NoisedScores>,
    committed: readonly number[],
    keyOf = (path: readonly number[]) => path,
  ): void {
    for (const [depth, token] of committed.entries()) {
      const ranking = rankings.get(keyOf(committed.slice(0, depth)));
      if (ranking) this.observe(ranking, ranking.tokens.indexOf(token));
    }
  }

  /** Returns the chance of each ranked token, followed by the chance that the target chooses none of them. */
  private shares({ scores, noises }: NoisedScores): number[] {
    const { sharpness, doubt, unranked } = this.fit;
    const odds = scores.map((score) => Math.exp(sharpness * (score - scores[0]!)));
    const weights = odds.map((each, at) => each * Math.exp(-doubt * (noises?.[at] ?? 0)));
    weights.push(unranked * odds.length * (odds.at(-1) ?? 0));
    const total = weights.reduce((sum, weight) => sum + weight, 0);
    return weights.map((weight) => weight / total);
  }
}
