// How features are quantised for the token channel: a byte for each value, and an f32 scale for every 32.

const BLOCK = 32;

export interface Int8Blocks {
  /** A signed byte for each value. */
  readonly levels: Uint8Array;
  /** A little-endian f32 for each block. A value is its level times its block's scale. */
  readonly scales: Uint8Array;
}

function blockCount(parts: readonly Float32Array[]): number {
  return parts.reduce((sum, part) => sum + Math.ceil(part.length / BLOCK), 0);
}

/** Fills in one block's levels, and returns its scale. */
function packBlock(values: Float32Array, from: number, end: number, levels: Int8Array): number {
  let largest = 1e-30;
  for (let i = from; i < end; i++) {
    const size = Math.abs(values[i]!);
    if (size > largest) largest = size;
  }
  const inverse = 127 / largest;
  for (let i = from; i < end; i++) levels[i] = ((values[i]! * inverse + 128.5) | 0) - 128;
  return largest / 127;
}

/** Quantises several arrays, one after another. No block spans two of them. */
export function packBlocks(parts: readonly Float32Array[]): Record<keyof Int8Blocks, Buffer> {
  const levels = new Int8Array(parts.reduce((sum, part) => sum + part.length, 0));
  const scales = new DataView(new ArrayBuffer(4 * blockCount(parts)));
  let start = 0;
  let block = 0;
  for (const part of parts) {
    // A copy, since a view of a resizable buffer is several times slower to index.
    const values = new Float32Array(part);
    const own = levels.subarray(start);
    for (let from = 0; from < values.length; from += BLOCK) {
      scales.setFloat32(4 * block++, packBlock(values, from, Math.min(values.length, from + BLOCK), own), true);
    }
    start += values.length;
  }
  return { levels: Buffer.from(levels.buffer), scales: Buffer.from(scales.buffer) };
}

/** Writes the values into `parts`, which must have the lengths of the arrays that were packed. */
export function unpackBlocks(packed: Int8Blocks, parts: readonly Float32Array[]): void {
  const levels = new Int8Array(packed.levels.buffer, packed.levels.byteOffset, packed.levels.length);
  const scales = new DataView(packed.scales.buffer, packed.scales.byteOffset, packed.scales.length);
  if (
    levels.length !== parts.reduce((sum, part) => sum + part.length, 0) ||
    scales.byteLength !== 4 * blockCount(parts)
  ) {
    throw new Error('the features do not have the size that was expected');
  }
  let start = 0;
  let block = 0;
  for (const part of parts) {
    const values = new Float32Array(part.length);
    for (let from = 0; from < values.length; from += BLOCK) {
      const scale = scales.getFloat32(4 * block++, true);
      const end = Math.min(values.length, from + BLOCK);
      for (let i = from; i < end; i++) values[i] = levels[start + i]! * scale;
    }
    part.set(values);
    start += values.length;
  }
}
