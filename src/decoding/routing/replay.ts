// What a way of routing would have achieved. A seed fixes the text, so what each drafter gets from each position can
// be measured once, and any routing replayed on that.

export type RoutedDrafter = 'eagle' | 'block';

/** The round that would start at one position of a text. */
export interface Position {
  /** The tokens that it would commit. */
  readonly tokens: Readonly<Record<RoutedDrafter, number>>;
  /** Of the distribution that the last token came from, in nats. */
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
  /** Of the rounds. */
  readonly blockShare: number;
}

export type Routing = (position: Position) => RoutedDrafter;

export const over = (signal: number, threshold: number): RoutedDrafter => (signal > threshold ? 'eagle' : 'block');

export function replay(
  texts: readonly (readonly Position[])[],
  route: Routing,
  { roundMs, switchMs }: ReplayCosts,
): Replayed {
  let [tokens, rounds, blocks, ms] = [0, 0, 0, 0];
  for (const text of texts) {
    for (let at = 0, last: RoutedDrafter | undefined; at < text.length; rounds++) {
      const side = route(text[at]!);
      ms += roundMs[side] + (last && last !== side ? switchMs : 0);
      blocks += side === 'block' ? 1 : 0;
      tokens += text[at]!.tokens[side];
      [at, last] = [at + text[at]!.tokens[side], side];
    }
  }
  return { tau: tokens / rounds, tokensPerSecond: (1000 * tokens) / ms, blockShare: blocks / rounds };
}

/** The drafter that commits more in each round, in hindsight; of two that tie, the quicker. */
export function oracle({ roundMs }: ReplayCosts): Routing {
  return ({ tokens }) => over(tokens.eagle - tokens.block || roundMs.block - roundMs.eagle, 0);
}

const GRID = 20;

/** The paper's grid search for throughput, over the signal's quantiles and the two that leave one drafter alone. */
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
