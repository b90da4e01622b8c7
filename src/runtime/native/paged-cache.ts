// The KV cache in pages of 32 slots. A fork shares its prefix's whole pages, which nobody writes to again, and copies
// only the rest. A page goes back to the system when the last cache lets go of it.
import { type CacheMeter, type CacheShape, GROWTH_SLOTS, KvCache, type Move } from '../kv-cache.js';
import type { Kernels, PageShape, Places, Region } from './addon.js';

const PAGE_SLOTS = GROWTH_SLOTS;

/** What all of a model's pages have in common. */
export interface PageLayout {
  readonly kernels: Kernels;
  readonly shape: PageShape;
  /** The bytes of one page: its keys and values, and the hidden states beside them. */
  readonly bytes: number;
}

interface Page {
  readonly region: Region;
  /** The page's hidden states: an array for each of the cache's further tensors, with a row for each slot. */
  readonly states: readonly Float32Array[];
  holders: number;
}

export class PagedCache extends KvCache {
  private readonly pages: Page[] = [];

  constructor(
    shape: CacheShape,
    meter: CacheMeter,
    private readonly layout: PageLayout,
  ) {
    super(shape, meter);
  }

  override get sharedPages(): readonly object[] {
    return this.pages.filter(({ holders }) => holders > 1);
  }

  /** The regions of the cache's pages, in the order of their slots. */
  get regions(): Region[] {
    return this.pages.map(({ region }) => region);
  }

  /** Returns the places of these slots. Throws if any is in a shared page, which must not be written. */
  writablePlaces(slots: readonly number[]): Places {
    if (slots.some((slot) => this.pageOf(slot).holders > 1))
      throw new Error('a shared page of the KV cache cannot be written');
    return this.placesOf(slots);
  }

  read(tensor: number, slots: readonly number[]): Float32Array {
    const { tensors, extra } = this.shape;
    const width = extra[tensor - tensors] ?? this.shape.width;
    const values = new Float32Array(slots.length * width);
    if (tensor < tensors)
      this.layout.kernels.readCache(this.layout.shape, tensor, this.placesOf(slots), values, width, 0);
    else for (const [row, slot] of slots.entries()) values.set(this.stateAt(tensor - tensors, slot), row * width);
    return values;
  }

  write(tensor: number, slots: readonly number[], values: Float32Array): void {
    const { tensors, extra } = this.shape;
    const width = extra[tensor - tensors] ?? this.shape.width;
    if (tensor < tensors) {
      this.layout.kernels.writeCache(this.layout.shape, tensor, this.writablePlaces(slots), values, width, 0);
      return;
    }
    for (const [row, slot] of slots.entries())
      this.stateAt(tensor - tensors, slot).set(values.subarray(row * width, (row + 1) * width));
  }

  protected resize(slots: number): void {
    const { kernels, shape, bytes } = this.layout;
    while (this.pages.length * PAGE_SLOTS < slots) {
      const states = this.shape.extra.map((width) => new Float32Array(PAGE_SLOTS * width));
      this.pages.push({ region: kernels.allocate(kernels.pageBytes(shape)), states, holders: 1 });
      this.meter.add(bytes);
    }
    for (const page of this.pages.splice(slots / PAGE_SLOTS)) {
      if (--page.holders > 0) continue;
      kernels.release(page.region);
      this.meter.add(-bytes);
    }
  }

  protected copySlots(moves: readonly Move[], source: PagedCache = this): void {
    const sources = source.placesOf(moves.map(([from]) => from));
    this.layout.kernels.copySlots(this.layout.shape, sources, this.writablePlaces(moves.map(([, to]) => to)));
    for (const index of this.shape.extra.keys())
      for (const [from, to] of moves) this.stateAt(index, to).set(source.stateAt(index, from));
  }

  protected withPrefix(slots: number, shape: CacheShape): KvCache {
    const copy = new PagedCache(shape, this.meter, this.layout);
    for (const page of this.pages.slice(0, Math.floor(slots / PAGE_SLOTS))) {
      page.holders++;
      copy.pages.push(page);
    }
    const shared = copy.pages.length * PAGE_SLOTS;
    copy.slots = shared;
    copy.reserve(slots);
    copy.copySlots(
      Array.from({ length: slots - shared }, (_, at): Move => [shared + at, shared + at]),
      this,
    );
    return copy;
  }

  private pageOf(slot: number): Page {
    return this.pages[Math.floor(slot / PAGE_SLOTS)]!;
  }

  private placesOf(slots: readonly number[]): Places {
    const places = new Int32Array(2 * slots.length);
    for (const [index, slot] of slots.entries()) {
      places[2 * index] = this.pageOf(slot).region;
      places[2 * index + 1] = slot % PAGE_SLOTS;
    }
    return places;
  }

  /** One slot's hidden state. This is the page's own memory, not a copy. */
  private stateAt(index: number, slot: number): Float32Array {
    const width = this.shape.extra[index]!;
    const start = (slot % PAGE_SLOTS) * width;
    return this.pageOf(slot).states[index]!.subarray(start, start + width);
  }
}
