import type { CandidateNode, CandidateTree } from '../../decoding/candidate-tree.js';
import type { TreePacker } from '../../decoding/packed-tree.js';
import type { VerifyCosts } from '../../decoding/tree-sizing.js';
import type { DraftSequence } from '../draft-sequence.js';
import type { Drafter } from '../drafter.js';
import type { PassGuesses, PassRequest } from '../round.js';
import type { RoundTrips } from './round-trips.js';

export type RunPass = (request: PassRequest) => Promise<PassGuesses>;

/** What an edge client knows after a verdict. */
export interface EdgePlanContext {
  readonly sequence: DraftSequence;
  readonly drafter: Drafter;
  /** The milliseconds of one pass of the drafter. */
  readonly passMs: number;
  /** How often the drafter's first guess is right. */
  readonly chance: number;
  readonly verifyMs: VerifyCosts;
  readonly trips: RoundTrips;
  /** Knows which nodes the target already has. */
  readonly packer: Pick<TreePacker, 'has'>;
  /**
   * Sends nodes to the target. With their chances it verifies only those that pay, and without them it verifies all.
   */
  send(nodes: readonly CandidateNode[], withChances: boolean): void;
}

/** An edge client's drafting from one verdict to the next. It is either `OneTree` or `RunAhead`. */
export interface EdgePlan {
  /** What has been guessed. It is undefined until there is enough for the track record to learn from. */
  readonly tree: CandidateTree | undefined;
  /** The tokens that the round was forecast to commit. */
  readonly forecastTokens?: number | undefined;
  /** Set if the target does not wait: how many tokens the drafts are expected to save it. */
  readonly savedTokens?: number;
  /** Runs at most one pass, and returns false if there is no more to do. */
  advance(runPass: RunPass): Promise<boolean>;
}
