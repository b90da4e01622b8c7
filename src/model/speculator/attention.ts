import type { Heads } from '../families/architecture.js';

/** Attention with rotary positions, or none. */
export interface AttentionShape extends Heads {
  readonly frequencies: readonly number[] | undefined;
  /** A row sees this many positions. */
  readonly window: number;
}

/** One attention's keys and values: this tensor of the drafter's cache and the next. */
export interface AttentionCache extends AttentionShape {
  readonly name: string;
  readonly tensor: number;
  /** Which rows of a pass add theirs. The features supply the rest. */
  readonly writtenBy: 'every row' | 'drafting rows' | 'none';
}
