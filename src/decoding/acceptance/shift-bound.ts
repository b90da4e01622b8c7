// ARC-Decode's bound on the Jensen–Shannon shift of the next step, and its calibration (Eq. 10 to 15, Algorithm 1).

/** The share of pairs for which each bound is to hold. */
export const CONFIDENCE = 0.95;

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

export function fitConstants(pairs: readonly Substitution[], whitening: readonly number[]): ShiftConstants {
  const scales = {
    embeddingScale: quantileOf(pairs.map(({ shift, distance }) => shift / distance)),
    marginScale: quantileOf(pairs.map(({ shift, margin }) => shift / margin ** 2)),
  };
  return { whitening, ...scales, quantile: quantileOf(pairs.map((pair) => boundOf(scales, pair))) };
}

/** No shift is over ln 2, so a larger tolerance would let every token through. */
export const toleranceOf = ({ quantile }: Pick<ShiftConstants, 'quantile'>): number => Math.min(quantile, Math.LN2);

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
