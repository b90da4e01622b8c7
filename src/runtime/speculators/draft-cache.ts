import { kvWidth } from '../../model/families/architecture.js';
import type { SpeculatorDesign } from '../../model/speculator/design.js';
import { ContiguousCache } from '../contiguous-cache.js';
import type { CacheMeter } from '../kv-cache.js';
import { SCRATCH_SLOTS } from '../sequence-cache.js';

/** The drafter's own keys and values come first in its cache. */
export const FIRST_FEATURE = 2;

/** One row of a round: the root, which reads the last committed token, or a node. */
export interface DraftRow {
  readonly position: number;
  /** The slots of its ancestors below the root, and its own; none for the root. */
  readonly lineage: readonly number[];
  /** What the head read, and its logits. */
  readonly final: Float32Array;
  readonly logits: Float32Array;
  /** For its children, in a recurrent drafter. */
  readonly state: Float32Array | undefined;
}

/** A sequence in a speculator. A committed position is its own slot, and a round's nodes follow the root. The caller frees it. */
export class DraftCache {
  readonly cache: ContiguousCache;
  /** It has the features from this position up to `known`. */
  first = 0;
  known = 0;
  /** The rows before this one have left their keys and values. */
  absorbed = 0;
  /** The slot for the round's next node. */
  free = 0;

  constructor(
    private readonly design: SpeculatorDesign,
    maxLength: number,
    meter: CacheMeter,
  ) {
    const shape = { tensors: FIRST_FEATURE, width: kvWidth(design.memories[0]), extra: design.features };
    this.cache = new ContiguousCache({ ...shape, maxSlots: maxLength + SCRATCH_SLOTS }, meter);
  }

  /** Forgets the features of the last `count` positions, and the rows that read them. */
  rewind(count: number): void {
    if (count === 0) return;
    this.known -= count;
    this.absorbed = Math.min(this.absorbed, this.known);
  }

  /** Views for the caller to write a run of features into. The target skips those that are out of reach. */
  adopt(position: number, count: number): Float32Array[] {
    if (position !== this.known) this.first = this.absorbed = position;
    this.known = position + count;
    this.cache.reserve(this.known);
    return this.design.features.map((_, index) => this.cache.view(FIRST_FEATURE + index, position, this.known));
  }
}
