// A block drafter (training/outrider_train/block.py): one pass gives a distribution for each of the next few positions,
// whatever lies between. So every path of one length gets the same guesses, and a tree of any shape costs that one pass.

import type { Guess } from '../../decoding/candidate-tree.js';
import type { Path } from '../../decoding/path-map.js';
import type { DraftRow } from '../../runtime/speculators/draft-cache.js';
import type { DraftCost } from '../capabilities.js';
import type { DraftSequence } from '../draft-sequence.js';
import { Guesser } from './parts/guesser.js';
import { SpeculatorDrafter, type SpeculatorState } from './speculator.js';

/** The result of one pass: a row for each of the next few positions. */
interface Block {
  readonly rows: readonly DraftRow[];
  /**
   * The guesses made so far, by depth. They have the penalties and the retrieval of the first path that was asked
   * about.
   */
  readonly guesses: Map<number, { readonly width: number; readonly guesses: Guess[] }>;
}

export class BlockDrafter extends SpeculatorDrafter {
  /**
   * A block drafter cannot write alone. It was never trained to read its own output in place of the target's features.
   */
  override readonly decodeAlone = undefined;
  /** Each block is keyed by its first row, so that it is freed when the round's rows are. */
  private readonly blocks = new WeakMap<DraftRow, Block>();
  /** Makes the guesses past the first position. They are right far less often, so their chances are fitted apart. */
  private readonly deeperGuesser = new Guesser(false, true);

  override cost(sequence: DraftSequence): DraftCost {
    return { ...super.cost(sequence), blockDepth: 1 + this.model.design.masks! };
  }

  override commit(sequence: DraftSequence, from: number): void {
    this.deeperGuesser.commit(sequence, from);
    super.commit(sequence, from);
  }

  protected override compute({ tokens }: DraftSequence, { cache, context, assumed, rows }: SpeculatorState): boolean {
    if (rows.has(assumed)) return false;
    const block = this.model.block(cache, tokens.concat(assumed));
    rows.set(assumed, block[0]!);
    this.blocks.set(block[0]!, { rows: block, guesses: new Map() });
    context.update(tokens);
    return true;
  }

  protected override guesses(sequence: DraftSequence, state: SpeculatorState, path: Path, width: number): Guess[] {
    const { rows, guesses } = this.blocks.get(state.rows.get(state.assumed)!)!;
    const depth = path.length - state.assumed.length;
    const row = rows[depth];
    const known = guesses.get(depth);
    if (!row) return [];
    if (known && known.width >= width) return known.guesses.slice(0, width);
    const logits = this.logitsOf(sequence, state, row, depth === 0 ? path : undefined);
    const made = (depth === 0 ? this.guesser : this.deeperGuesser).guesses(sequence, path, logits, width);
    // Each node needs draws of its own, and in a catalogue each has its own valid tokens.
    if (!sequence.draw && !sequence.likeliest) guesses.set(depth, { width, guesses: made });
    return made;
  }
}
