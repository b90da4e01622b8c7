// A smaller model as the drafter, helped by `recycle`. The target's recycled logits and lookup correct the model's
// guesses, ride in its passes as further rows, and extend its trees for nothing.

import type { Guess } from '../../decoding/candidate-tree.js';
import type { Path } from '../../decoding/path-map.js';
import type { TopLogits } from '../../decoding/retrieval/top-logits.js';
import type { Runner } from '../../runner/runner.js';
import type { LogitReading } from '../capabilities.js';
import type { DraftSequence } from '../draft-sequence.js';
import type { Drafter } from '../drafter.js';
import { ModelDrafter } from './model-drafter.js';
import { MergedGuesser } from './parts/merged-guesser.js';
import type { RecycleDrafter } from './recycle.js';

export class MergedModelDrafter extends ModelDrafter implements LogitReading {
  private readonly merged: MergedGuesser;

  constructor(
    name: string,
    runner: Runner,
    targetVocabSize: number,
    private readonly recycler: RecycleDrafter,
  ) {
    super(name, runner, targetVocabSize, recycler.store.lookup);
    this.merged = new MergedGuesser(recycler.store, true);
  }

  readLogits(sequence: DraftSequence, rows: readonly TopLogits[]): void {
    this.recycler.readLogits(sequence, rows);
  }

  override retrieve(sequence: DraftSequence, path: Path): Guess | undefined {
    const { logits, answered } = this.stateOf(sequence);
    if (!this.merges(sequence) || logits.has(path) || answered.has(path)) return super.retrieve(sequence, path);
    return this.recycler.guess(sequence, path, 1)[0];
  }

  override commit(sequence: DraftSequence, from: number): void {
    this.merged.commit(sequence, from);
    this.recycler.commit(sequence, from);
    super.commit(sequence, from);
  }

  protected override guessesFrom(sequence: DraftSequence, path: Path, logits: Float32Array, width: number): Guess[] {
    if (!this.merges(sequence)) return super.guessesFrom(sequence, path, logits, width);
    return this.merged.guesses(sequence, path, width, logits);
  }

  protected override freeHelper(sequence: DraftSequence): Drafter {
    return this.merges(sequence) ? this.recycler : super.freeHelper(sequence);
  }

  /** Rejection sampling and beam search need the model's own distribution. */
  private merges(sequence: DraftSequence): boolean {
    return !sequence.draw && !sequence.likeliest && this.recycler.store.hasLogits(sequence);
  }
}
