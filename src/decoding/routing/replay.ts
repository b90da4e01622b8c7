// Works out what a way of routing between WhiFlash's two drafters would have achieved. A seed fixes the text, so what
// each drafter gets from each position can be measured once, and any routing can be replayed on that.

export type RoutedDrafter = 'eagle' | 'block';

/** The round that would start at one position of a text. */
export interface Position {
  /** How many tokens the round would commit with each drafter. */
  readonly tokens: Readonly<Record<RoutedDrafter, number>>;
  /** The entropy of the distribution that the last token came from, in nats. */
  readonly entropy: number;
  readonly features: Float32Array;
}

export interface ReplayCosts {
  readonly roundMs: Readonly<Record<RoutedDrafter, number>>;
  readonly switchMs: number;
}

export interface Replayed {
  readonly tau: number;
  readonly tokensPerSecond: number;
  /** The share of the rounds that went to the block drafter. */
  readonly blockShare: number;
}

export type Routing = (position: Position) => RoutedDrafter;

/** Routes to the eagle if the signal is over the threshold, and otherwise to the block drafter. */
export const over = (signal: number, threshold: number): RoutedDrafter => (signal > threshold ? 'eagle' : 'block');

export function replay(
  texts: readonly (readonly Position[])[],
  route: Routing,
  { roundMs, switchMs }: ReplayCosts,
): Replayed {
  let tokens = 0;
  let rounds = 0;
  let blocks = 0;
  let ms = 0;
  for (const text of texts) {
    for (let at = 0, last: RoutedDrafter | undefined; at < text.length; rounds++) {
      const side = route(text[at]!);
      ms += roundMs[side] + (last && last !== side ? switchMs : 0);
      blocks += side === 'block' ? 1 : 0;
      tokens += text[at]!.tokens[side];
      at += text[at]!.tokens[side];
      last = side;
    }
  }
  return { tau: tokens / rounds, tokensPerSecond: (1000 * tokens) / ms, blockShare: blocks / rounds };
}

/** Routes each round, in hindsight, to the drafter that commits more. Of two that tie it takes the quicker. */
export function oracle({ roundMs }: ReplayCosts): Routing {
  return ({ tokens }) => over(tokens.eagle - tokens.block || roundMs.block - roundMs.eagle, 0);
}

const GRID = 20;

/**
 * The paper's grid search for the threshold with the best throughput. It tries the signal's quantiles, and the two
 * extremes that use one drafter alone.
 */
export function bestThreshold(
  texts: readonly (readonly Position[])[],
  signalOf: (position: Position) => number,
  costs: ReplayCosts,
): number {
  const signals = new Map(texts.flat().map((position) => [position, signalOf(position)]));
  const sorted = [...signals.values()].sort((a, b) => a - b);
  const grid = Array.from({ length: GRID - 1 }, (_, step) => sorted[Math.floor(((step + 1) * sorted.length) / GRID)]!);
  const tried = [-Number.MAX_VALUE, Number.MAX_VALUE, ...grid].map((threshold) => ({
    threshold,
    ...replay(texts, (position) => over(signals.get(position)!, threshold), costs),
  }));
  return tried.sort((a, b) => b.tokensPerSecond - a.tokensPerSecond)[0]!.threshold;
}
