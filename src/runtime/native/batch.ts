// Turns the rows of a pass into the tables that the attention kernels read. They are the same for all layers with one window.
import type { PassInput, Row } from '../kv-cache.js';
import type { Places } from './addon.js';
import type { PagedCache } from './paged-cache.js';

export interface Batch {
  /** The rows of all the pass's inputs, one after another. */
  readonly rows: readonly Row[];
  /** Where each row's key and value go. */
  readonly places: Places;
  /**
   * The pages of each sequence in turn. `sights` and `extras` say which slots each row sees: see `Kernels.attendPaged`.
   */
  readonly pages: Int32Array;
  readonly sights: Int32Array;
  readonly extras: Int32Array;
}

/**
 * Builds a pass's tables, and gives each cache the pages that its rows need. A token attends to the last `window`
 * positions.
 */
export function batchOf(inputs: readonly PassInput[], window: number): Batch {
  const rows = inputs.flatMap((input) => input.rows);
  const places = new Int32Array(2 * rows.length);
  const pages: number[] = [];
  const sights: number[] = [];
  const extras: number[] = [];
  let placed = 0;
  for (const input of inputs) {
    const cache = input.cache as PagedCache;
    for (const { slot, position } of input.rows) {
      cache.reserve(slot + 1);
      cache.positions[slot] = position;
    }
    places.set(cache.writablePlaces(input.rows.map(({ slot }) => slot)), 2 * placed);
    placed += input.rows.length;
    for (const { position, prefix, extra } of input.rows) {
      const oldest = Math.max(0, position + 1 - window);
      const visible = extra.filter((slot) => cache.positions[slot]! >= oldest);
      sights.push(pages.length, Math.min(oldest, prefix), prefix, visible.length);
      extras.push(...visible);
    }
    pages.push(...cache.regions);
  }
  return {
    rows,
    places,
    pages: Int32Array.from(pages),
    sights: Int32Array.from(sights),
    extras: Int32Array.from(extras),
  };
}
