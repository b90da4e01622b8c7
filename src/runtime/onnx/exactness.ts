// What gives a token the same bits in any pass: alone, in a prefill, or anywhere in a tree.
//
// In f32 a last-bit difference is harmless. With int8 inputs it now and then tips a rounding, and grows
// until about one token in a hundred changes. So a quantised target makes attention add the same
// numbers in the same order. Masked slots add exact zeros, which leaves these causes, all in the CPU kernels:
//
// - The softmax sums in vector lanes. A token must sit in the lane of its position, and the slots must
//   fill whole vectors.
// - The product with the values sums the slots in blocks. A token must sit in the block of its position.
// - A lone row takes other kernels, in attention and in 4-bit matrices, so it is run twice. The 4-bit kernel
//   works through strips of rows, so a row left over after the last whole strip is lone too.

/** How many f32 values the widest vector holds, which is AVX-512's. Narrower vectors divide it. */
export const LANES = 16;

/** Whether a 4-bit matrix could see one of these rows alone. Its strips are a multiple of 16 rows. */
export function leavesLoneRow(rows: number): boolean {
  return rows % 16 === 1;
}

/** The first slot, from `first` on, in which a token at `position` gets the same bits; undefined when none is left. */
export function exactSlot(position: number, first: number, headSize: number): number | undefined {
  const block = headSize <= 64 ? 256 : 128;
  const slot = position + Math.ceil(Math.max(0, first - position) / LANES) * LANES;
  return Math.floor(slot / block) === Math.floor(position / block) ? slot : undefined;
}
