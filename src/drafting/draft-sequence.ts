import type { Draws } from '../decoding/acceptance/draws.js';
import type { Guess } from '../decoding/candidate-tree.js';
import type { Sampling } from '../decoding/sampler.js';

/** What a drafter may ask of a sequence's grammar. Each answer is undefined until the grammar has been compiled. */
export interface DraftConstraint {
  /** Returns the logits after a path, with minus infinity for each token that may not come there. The next call overwrites them. */
  mask(logits: Float32Array, path: readonly number[]): Float32Array | undefined;
  /** Makes the calls of `mask` for these paths quicker. */
  prefetchMasks(paths: readonly (readonly number[])[]): void;
  /** Gives for each path the tokens of the text that must follow it, which may be none, or undefined if it is not allowed. */
  forcedAfter(paths: readonly (readonly number[])[]): (number[] | undefined)[] | undefined;
}

/** A sequence being drafted for. The same object stands for it until `release`, so it can key a drafter's state. */
export interface DraftSequence {
  /** The prompt, followed by what the target has committed. The array only grows. */
  readonly tokens: readonly number[];
  readonly promptLength: number;
  /** The sequence never gets longer than this many tokens. */
  readonly maxLength: number;
  readonly sampling: Sampling;
  /** Stands for the API key and any cache salt. What a drafter learns from a text may serve only texts of the same scope. */
  readonly scope?: string | undefined;
  /** The tokens that the client expects most of the answer to be, if it has said. */
  readonly prediction?: readonly number[] | undefined;
  /** Set if the text must follow a grammar. A drafter need not use it, since the loop drops guesses that break it. */
  readonly constraint?: DraftConstraint | undefined;
  /** The entropy, in nats, of the distribution that the last token came from. It is set if a drafter `readsEntropy`. */
  readonly entropy?: number | undefined;
  /**
   * Set under rejection sampling. A drafter with logits samples its guesses with this, and gives each of them the
   * result as its `draws`. Guesses without `draws` are still verified exactly, but are accepted less often.
   */
  draw?(logits: Float32Array, path: readonly number[], count: number): Draws;
  /** Set in a beam search, which commits no tokens. It turns logits into guesses whose chances are their probabilities. */
  likeliest?(logits: Float32Array, path: readonly number[], count: number): Guess[];
}
