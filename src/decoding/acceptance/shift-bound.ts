// ARC-Decode's bound on the Jensen–Shannon shift of the next step, and its calibration (Eq. 10 to 15, Algorithm 1).
//
// The paper fits the bound to hold for 95% of all pairs of tokens. The rule accepts just the pairs whose bound is
// lowest, and for those it seldom holds. So by default we depart from the paper, and fit it to the accepted pairs.

/** The share of pairs for which each bound is to hold. */
export const CONFIDENCE = 0.95;

/** The pairs that a bound is fitted to: those that the rule would accept, or all of them, as in the paper. */
export const FITS = ['accepted', 'all'] as const;
export type Fit = (typeof FITS)[number];

/** A scale so large that its side of the bound lets no other token through. It is finite, so that JSON can hold it. */
export const CLOSED_SCALE = 1e30;

export interface ShiftConstants {
  /** One over each embedding channel's standard deviation. */
  readonly whitening: readonly number[];
  /** The paper's c′, which scales the squared distance between two embeddings. */
  readonly embeddingScale: number;
  /** The paper's ακ, which scales the squared margin between two logits. */
  readonly marginScale: number;
  /** The paper's τ: the `CONFIDENCE` quantile of the bound over the calibration's pairs. */
  readonly quantile: number;
}

/** What was measured when one token was put in place of the likeliest. */
export interface Substitution {
  /** The squared distance between the two tokens' whitened embeddings. */
  readonly distance: number;
  /** The difference between the two tokens' logits. */
  readonly margin: number;
  /** The Jensen–Shannon divergence between the distributions that follow the two tokens. */
  readonly shift: number;
}

export function whitenedDistance(a: Float32Array, b: Float32Array, whitening: readonly number[]): number {
  return whitening.reduce((sum, weight, channel) => sum + (weight * (a[channel]! - b[channel]!)) ** 2, 0);
}

type Scales = Pick<ShiftConstants, 'embeddingScale' | 'marginScale'>;

export function boundOf({ embeddingScale, marginScale }: Scales, pair: Omit<Substitution, 'shift'>): number {
  return Math.min(embeddingScale * pair.distance, marginScale * pair.margin ** 2);
}

function quantileOf(values: readonly number[]): number {
  const sorted = values.filter(Number.isFinite).sort((a, b) => a - b);
  return sorted[Math.ceil(CONFIDENCE * sorted.length) - 1] ?? 0;
}

/** The paper's fit: each side of the bound holds for `CONFIDENCE` of all the pairs. */
export function fitConstants(pairs: readonly Substitution[], whitening: readonly number[]): ShiftConstants {
  const scales = {
    embeddingScale: quantileOf(pairs.map(({ shift, distance }) => shift / distance)),
    marginScale: quantileOf(pairs.map(({ shift, margin }) => shift / margin ** 2)),
  };
  return { whitening, ...scales, quantile: quantileOf(pairs.map((pair) => boundOf(scales, pair))) };
}

/** No shift is over ln 2, so a larger tolerance would let every token through. */
export const toleranceOf = ({ quantile }: Pick<ShiftConstants, 'quantile'>): number => Math.min(quantile, Math.LN2);

/** How many pairs the rule would accept, and for how many of those the shift is within the bound. */
export interface BoundCoverage {
  readonly accepted: number;
  readonly held: number;
}

const budgetOf = (constants: ShiftConstants, threshold: number) => (1 - threshold) * toleranceOf(constants);

export function coverageOf(
  constants: ShiftConstants,
  pairs: readonly Substitution[],
  threshold: number,
): BoundCoverage {
  const budget = budgetOf(constants, threshold);
  const accepted = pairs.filter((pair) => boundOf(constants, pair) < budget);
  return { accepted: accepted.length, held: accepted.filter((pair) => pair.shift <= boundOf(constants, pair)).length };
}

/** The most scales that are tried for one side of the bound. */
const MOST_SCALES = 2000;

/**
 * Refits the scales, so that the bound holds for `CONFIDENCE` of the pairs that the rule accepts at this threshold. Each
 * side in turn gets the least scale for which that is so, both alone and together with the side before. A side that has
 * no such scale is closed. The tolerance stays as it is.
 */
export function fitToAccepted(
  paper: ShiftConstants,
  pairs: readonly Substitution[],
  threshold: number,
): ShiftConstants {
  const closed = { ...paper, embeddingScale: CLOSED_SCALE, marginScale: CLOSED_SCALE };
  const budget = budgetOf(paper, threshold);
  const holds = (constants: ShiftConstants) => {
    const { accepted, held } = coverageOf(constants, pairs, threshold);
    // One more pair is counted as failing, as in conformal prediction, so that a handful of pairs proves nothing.
    return held >= CONFIDENCE * (accepted + 1);
  };
  const refit = (constants: ShiftConstants, side: keyof Scales, sizeOf: (pair: Substitution) => number) => {
    // The accepted pairs change only at the scales that put some pair's bound at the budget.
    const scales = pairs.map((pair) => budget / sizeOf(pair)).filter((scale) => scale < CLOSED_SCALE);
    const stride = Math.ceil(scales.length / MOST_SCALES);
    const tried = scales.sort((a, b) => a - b).filter((_, index) => index % stride === 0);
    const least = tried.find((scale) => holds({ ...closed, [side]: scale }) && holds({ ...constants, [side]: scale }));
    return { ...constants, [side]: least ?? CLOSED_SCALE };
  };
  const byEmbedding = refit(closed, 'embeddingScale', ({ distance }) => distance);
  return refit(byEmbedding, 'marginScale', ({ margin }) => margin ** 2);
}

/** Whether both sides are closed, so that the rule accepts no token but the likeliest. */
export const isClosed = (scales: Scales): boolean =>
  Math.min(scales.embeddingScale, scales.marginScale) >= CLOSED_SCALE;

export class ShiftBound {
  readonly tolerance: number;

  constructor(
    private readonly constants: ShiftConstants,
    private readonly embeddingOf: (token: number) => Float32Array,
  ) {
    this.tolerance = toleranceOf(constants);
  }

  /** Bounds the shift that comes of taking `token` in place of `likeliest`, whose logit is `margin` higher. */
  of(token: number, likeliest: number, margin: number): number {
    const distance = whitenedDistance(this.embeddingOf(token), this.embeddingOf(likeliest), this.constants.whitening);
    return boundOf(this.constants, { distance, margin });
  }
}
