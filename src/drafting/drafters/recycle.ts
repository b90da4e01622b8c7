// A drafter for any model, with no training and no second model. It drafts from the target's own earlier predictions
// (decoding/retrieval/recycled-logits.ts), merged with lookup (parts/merged-guesser.ts).

import type { Guess } from '../../decoding/candidate-tree.js';
import type { TopLogits } from '../../decoding/retrieval/top-logits.js';
import type { LogitReading, RepeatCued } from '../capabilities.js';
import type { DraftSequence } from '../draft-sequence.js';
import type { Drafter, Expansion } from '../drafter.js';
import type { DrafterKind, DrafterResources } from './drafter-kind.js';
import { type EvidenceStore, sharedEvidence } from './parts/evidence.js';
import { MergedGuesser } from './parts/merged-guesser.js';

/** About how often the first guess is right in a text that repeats nothing. */
const USUAL_CHANCE = 0.35;

export class RecycleDrafter implements Drafter, LogitReading, RepeatCued {
  readonly name = 'recycle';
  private readonly guesser: MergedGuesser;

  constructor(readonly store: EvidenceStore) {
    this.guesser = new MergedGuesser(store, false);
  }

  async expand(expansions: readonly Expansion[]): Promise<Guess[][][]> {
    return expansions.map(({ sequence, paths, width }) => paths.map((path) => this.guess(sequence, path, width)));
  }

  /** Returns the guesses after a path, likeliest first. */
  guess(sequence: DraftSequence, path: readonly number[], width: number): Guess[] {
    return this.guesser.guesses(sequence, path, width);
  }

  /** Where only a surer guess than the usual one pays, it takes a repeat to make one. */
  cue(sequence: DraftSequence, chance: number): number | undefined {
    return chance < USUAL_CHANCE ? undefined : this.store.lookup.cue(sequence, chance);
  }

  commit(sequence: DraftSequence, from: number): void {
    this.guesser.commit(sequence, from);
    this.store.lookup.commit(sequence, from);
  }

  readLogits(sequence: DraftSequence, rows: readonly TopLogits[]): void {
    this.store.add(sequence, rows);
  }

  release(sequence: DraftSequence): void {
    this.store.lookup.release(sequence);
  }
}

/** Returns the worker's one such drafter. A draft model gets its free guesses from it too. */
export function sharedRecycler(resources: DrafterResources): RecycleDrafter {
  return resources.shared('recycle', () => new RecycleDrafter(sharedEvidence(resources)));
}

export const recycle: DrafterKind = { load: (_, resources) => sharedRecycler(resources) };
