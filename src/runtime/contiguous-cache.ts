import { type CacheMeter, type CacheShape, GROWTH_SLOTS, KvCache, type Move } from './kv-cache.js';

/**
 * A cache of plain f32 rows in main memory, for ONNX Runtime and for speculators. The buffers are resizable: they grow
 * without a copy, and give their memory back when freed, not when collected. A fork is a copy.
 */
export class ContiguousCache extends KvCache {
  private readonly widths: number[];
  private readonly buffers: ArrayBuffer[];

  constructor(shape: CacheShape, meter: CacheMeter) {
    super(shape, meter);
    this.widths = [...new Array<number>(shape.tensors).fill(shape.width), ...shape.extra];
    const maxSlots = shape.maxSlots + GROWTH_SLOTS;
    this.buffers = this.widths.map((width) => new ArrayBuffer(0, { maxByteLength: 4 * width * maxSlots }));
  }

  /** One tensor's values in the slots from `from` up to `to`. This is the cache's own memory, not a copy. */
  view(tensor: number, from: number, to: number): Float32Array {
    const width = this.widths[tensor]!;
    return new Float32Array(this.buffers[tensor]!, from * width * 4, (to - from) * width);
  }

  read(tensor: number, slots: readonly number[]): Float32Array {
    const width = this.widths[tensor]!;
    const values = new Float32Array(slots.length * width);
    for (const [row, slot] of slots.entries()) values.set(this.view(tensor, slot, slot + 1), row * width);
    return values;
  }

  write(tensor: number, slots: readonly number[], values: Float32Array): void {
    const width = this.widths[tensor]!;
    for (const [row, slot] of slots.entries())
      this.view(tensor, slot, slot + 1).set(values.subarray(row * width, (row + 1) * width));
  }

  protected resize(slots: number): void {
    for (const [tensor, width] of this.widths.entries()) {
      this.buffers[tensor]!.resize(4 * width * slots);
      this.meter.add(4 * width * (slots - this.slots));
    }
  }

  protected copySlots(moves: readonly Move[]): void {
    for (const tensor of this.buffers.keys())
      for (const [from, to] of moves) this.view(tensor, to, to + 1).set(this.view(tensor, from, from + 1));
  }

  protected withPrefix(slots: number, shape: CacheShape): KvCache {
    const copy = new ContiguousCache(shape, this.meter);
    copy.reserve(slots);
    for (const tensor of this.buffers.keys()) copy.view(tensor, 0, slots).set(this.view(tensor, 0, slots));
    return copy;
  }
}
