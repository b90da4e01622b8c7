import type { Guess } from '../decoding/candidate-tree.js';
import type { DrafterCapabilities } from './capabilities.js';
import type { DraftSequence } from './draft-sequence.js';

/** Asks what follows each of some paths. A path is any tokens assumed after the committed ones; the empty path is the root. */
export interface Expansion {
  readonly sequence: DraftSequence;
  readonly paths: readonly (readonly number[])[];
  /** The most guesses that are of use for each path. */
  readonly width: number;
}

/**
 * Guesses tokens. A wrong guess costs time and never changes the text. The drafting loop decides which paths to ask
 * about, and may drop a round between any two calls. Calls never overlap.
 */
export interface Drafter extends Partial<DrafterCapabilities> {
  readonly name: string;
  /** Runs one pass over several sequences. For each expansion and each of its paths, it returns distinct guesses, or none. */
  expand(expansions: readonly Expansion[]): Promise<Guess[][][]>;
  /**
   * The tokens from position `from` on have just been committed. The prompt is never announced this way, and a text's
   * last tokens may not be, so read `sequence.tokens` for anything that you have not seen.
   */
  commit?(sequence: DraftSequence, from: number): void;
  /** The sequence has ended. It may be one that this drafter never saw. */
  release?(sequence: DraftSequence): void;
}

/** What a drafter is told about its target when it is loaded. */
export interface DrafterContext {
  /** The folder of the target's checkpoint. */
  readonly folder: string;
  /** Every guessed token must be under this. */
  readonly vocabSize: number;
}

/** The default export of a `--draft` module. */
export type DrafterFactory = (context: DrafterContext) => Drafter | Promise<Drafter>;
