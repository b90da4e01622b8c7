// Under shared noise a guess is accepted when it is the target's noised argmax too. That chance is not the drafter's
// probability q. It is a softmax of the drafter's noised logits, as sharp as the drafter is faithful, in which a guess
// counts for less the more it owes to its noise, and the unranked tokens count as a multiple of the last ranked one.
// Those three numbers are fitted as verdicts arrive.
import type { PathMap } from './path-map.js';
import type { Ranking } from './ranking.js';

const RATES = { sharpness: 0.02, doubt: 0.002, rest: 0.03 };
const MAX_STEP = 0.15;

/** Scores, best first, and under sampling the Gumbel noise in each. */
export interface NoisedScores {
  readonly scores: readonly number[];
  readonly noises?: readonly number[] | undefined;
}

export interface ChanceFit {
  readonly sharpness: number;
  /** What a unit of noise takes from a guess's log-odds. */
  readonly doubt: number;
  /** The unranked tokens' weight for each ranked one, over the last's. */
  readonly rest: number;
}

export class AcceptanceChance {
  private readonly fit: Record<keyof ChanceFit, number>;

  constructor(start: ChanceFit) {
    this.fit = { ...start };
  }

  /** The chance of each guess. */
  chances(contest: NoisedScores): number[] {
    return this.shares(contest).slice(0, -1);
  }

  /** Learns that the guess at `index` was right; -1 if none was. */
  observe(contest: NoisedScores, index: number): void {
    const [{ fit }, { scores, noises = [] }, shares] = [this, contest, this.shares(contest)];
    if (scores.length === 0) return;
    const surprise = (feature: (at: number) => number) =>
      shares.reduce((left, share, at) => left - share * feature(at), feature(index < 0 ? scores.length : index));
    const slope = fit.sharpness * surprise((at) => scores[at] ?? scores.at(-1)!);
    fit.sharpness *= Math.exp(Math.max(-MAX_STEP, Math.min(MAX_STEP, RATES.sharpness * slope)));
    fit.doubt -= RATES.doubt * surprise((at) => noises[at] ?? 0);
    fit.rest *= Math.exp(RATES.rest * surprise((at) => (at < scores.length ? 0 : 1)));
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

  /** Each guess's, and then the rest's. */
  private shares({ scores, noises }: NoisedScores): number[] {
    const { sharpness, doubt, rest } = this.fit;
    const odds = scores.map((score) => Math.exp(sharpness * (score - scores[0]!)));
    const weights = odds.map((each, at) => each * Math.exp(-doubt * (noises?.[at] ?? 0)));
    weights.push(rest * odds.length * (odds.at(-1) ?? 0));
    const total = weights.reduce((sum, weight) => sum + weight, 0);
    return weights.map((weight) => weight / total);
  }
}
