import type { CandidateNode, CandidateTree, Guess } from '../../decoding/candidate-tree.js';
import type { TreePacker } from '../../decoding/packed-tree.js';
import type { VerifyCosts } from '../../decoding/tree-sizing.js';
import type { DraftSequence } from '../draft-sequence.js';
import type { Drafter } from '../drafter.js';
import type { PassRequest } from '../round.js';
import type { RoundTrips } from './round-trips.js';

/** What an edge client knows after a verdict. */
export interface EdgePlanContext {
  readonly sequence: DraftSequence;
  readonly drafter: Drafter;
  /** One pass of the drafter. */
  readonly passMs: number;
  /** How often its first guess is right. */
  readonly chance: number;
  readonly verifyMs: VerifyCosts;
  readonly trips: RoundTrips;
  readonly packer: Pick<TreePacker, 'has'>;
  /** With their chances, the target verifies only the nodes that pay. */
  send(nodes: readonly CandidateNode[], withChances: boolean): void;
}

/** An edge client's drafting from one verdict to the next. */
export interface EdgePlan {
  /** What has been guessed, once that is worth learning from. */
  readonly tree: CandidateTree | undefined;
  /** The tokens that the round was forecast to commit. */
  readonly promised?: number | undefined;
  /** If the target does not wait: the tokens that the drafts are expected to save it. */
  readonly worth?: number;
  /** Does at most one pass, and returns false if there is no more to do. */
  advance(expand: (ask: PassRequest) => Promise<readonly (readonly Guess[])[]>): Promise<boolean>;
}
