import type { Heads } from '../families/architecture.js';

/** The shape of a speculator's attention. `frequencies` are those of its rotary positions, if it has any. */
export interface AttentionShape extends Heads {
  readonly frequencies: readonly number[] | undefined;
  /** How many of the latest positions a row attends to. */
  readonly window: number;
}

/**
 * One attention of a speculator. Its keys are tensor number `tensor` of the drafter's cache, and its values the next.
 */
export interface AttentionCache extends AttentionShape {
  readonly name: string;
  readonly tensor: number;
  /** Which rows of a pass add their keys and values to the cache. The target's features supply the rest. */
  readonly writtenBy: 'every row' | 'drafting rows' | 'none';
}
