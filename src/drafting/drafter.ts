import type { Draws } from '../decoding/acceptance/draws.js';
import type { Guess } from '../decoding/candidate-tree.js';
import type { Sampling } from '../decoding/sampler.js';
import type { FeatureKind, Features, ShardStatus } from '../services/grpc/messages.js';

/** A sequence being drafted for. The same object stands for it until `release`, so it can key a drafter's state. */
export interface DraftSequence {
  /** The prompt and what the target has committed. It only grows. */
  readonly tokens: readonly number[];
  readonly promptLength: number;
  /** The sequence never gets longer than this. */
  readonly maxLength: number;
  readonly sampling: Sampling;
  /** If a drafter reads it: that of the target's distribution for the last token, in nats. */
  readonly entropy?: number | undefined;
  /**
   * Set under rejection sampling. A drafter with logits samples its guesses by this, and gives each of them the
   * result as its `draws`. Guesses without are still verified exactly, but accepted less often.
   */
  draw?(logits: Float32Array, path: readonly number[], count: number): Draws;
  /** Set in a beam search, which commits no tokens, and in which a guess's chance is its probability. This makes them. */
  likeliest?(logits: Float32Array, path: readonly number[], count: number): Guess[];
}

/** Asks what follows each path. A path is any tokens assumed after the committed ones; the empty one is the root. */
export interface Expansion {
  readonly sequence: DraftSequence;
  readonly paths: readonly (readonly number[])[];
  /** The most guesses that are of use for each. */
  readonly width: number;
}

export interface DraftCost {
  /** This sequence's share of one `expand`; Infinity if the drafter can do nothing for it. */
  readonly passMs: number;
  /** What `catchUp` still has to do. */
  readonly catchUpMs: number;
  /** Set if a round's first `expand` answers for all paths shorter than this, so that the others are free. */
  readonly blockDepth?: number;
}

/** The speculator whose features a drafter needs from the target. */
export interface Following {
  /** Its identity. */
  readonly speculator: string;
  /** How often the drafter's first guess is expected to be right, until that has been measured. */
  readonly firstGuess?: number;
}

export interface DrafterUsage {
  /** All the time that it has spent in a model's passes. */
  readonly passMs: number;
  readonly weightBytes: number;
  readonly cacheBytes?: number;
  readonly peakCacheBytes: number;
  /** Its model's shards in other processes. */
  readonly shards?: readonly ShardStatus[] | undefined;
}

/**
 * Guesses tokens. A wrong guess costs time and never changes the text. The drafting loop decides which
 * paths to ask about, and may drop a round between any two calls. Calls never overlap.
 */
export interface Drafter {
  readonly name: string;
  /** Features cost the target time, so a sequence gets those of one speculator at most. */
  readonly follows?: Following | undefined;
  /** How often its first guess is expected to be right, until that has been measured. Nearly always, if not given. */
  readonly firstGuess?: number | undefined;
  /** What the statistics call it in this sequence's round, if not by its name. */
  label?(sequence: DraftSequence): string;
  /** Whether it drafts only for requests that name it, and not under `auto`. */
  readonly onRequest?: boolean | undefined;
  readonly readsEntropy?: boolean;
  /** One pass over several sequences. For each expansion and each of its paths: distinct guesses, or none. */
  expand(expansions: readonly Expansion[]): Promise<Guess[][][]>;
  /** A drafter without this counts as free, and is asked every round. */
  cost?(sequence: DraftSequence, batch: number): DraftCost;
  /** What it wants of the target's state for a new sequence, if anything. */
  wants?(sequence: DraftSequence, batch: number): FeatureKind | undefined;
  /** Takes a run of what it wants or follows. */
  receive?(sequence: DraftSequence, features: Features): void;
  /** Does one pass of reading a long backlog, such as the prompt. Returns false if there was no need. */
  catchUp?(sequence: DraftSequence): Promise<boolean>;
  /**
   * For a free drafter that only continues repeats: how many tokens the ending must repeat for a guess
   * to have this chance. The target then does not wait for it at other times. Undefined if it needs no repeat.
   */
  cue?(sequence: DraftSequence, chance: number): number | undefined;
  /** A guess that needs no pass. Chains of them widen and deepen the tree once it has been grown. */
  retrieve?(sequence: DraftSequence, path: readonly number[]): Guess | undefined;
  /**
   * Its own choice of the next token, for an edge client that goes on without the target; undefined if it has none.
   * From the first call on, the sequence grows with no `commit`, and nothing else is asked about it.
   */
  readonly decodeAlone?: ((sequence: DraftSequence) => Promise<number | undefined>) | undefined;
  /** Sequences for the target to run beside the next tree, each as if it followed the text. About `rows` are affordable. */
  probes?(sequence: DraftSequence, rows: number): readonly (readonly number[])[];
  /** The target's likeliest tokens after each of those, best first; none if its pass had no room. */
  probed?(sequence: DraftSequence, answers: readonly (readonly number[])[]): void;
  /** In a beam search: from now on it is asked only about these paths and those below them. */
  retain?(sequence: DraftSequence, paths: readonly (readonly number[])[]): void;
  /** The tokens from position `from` on have just been committed. */
  commit?(sequence: DraftSequence, from: number): void;
  /** The sequence has ended. It may be one that this drafter never saw. */
  release?(sequence: DraftSequence): void;
  usage?(): DrafterUsage;
}

/** What the default export of a `--draft` module is called with. */
export interface DrafterContext {
  /** The target's checkpoint. */
  readonly folder: string;
  /** Every guess must be under this. */
  readonly vocabSize: number;
}

export type DrafterFactory = (context: DrafterContext) => Drafter | Promise<Drafter>;
