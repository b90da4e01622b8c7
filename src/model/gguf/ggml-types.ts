// The types in which a GGUF file stores tensors, and how to read their values. A quantised type is a run of blocks, each
// with its own scales. The native kernels multiply such blocks as they are, so only embeddings and other engines come here.
import { halfToFloat, widen } from '../formats/widen.js';

/** The types that we run: each one's number in a file, and the values and the bytes in one block. */
export const GGML_TYPES = {
  F32: { id: 0, values: 1, bytes: 4 },
  F16: { id: 1, values: 1, bytes: 2 },
  BF16: { id: 30, values: 1, bytes: 2 },
  Q8_0: { id: 8, values: 32, bytes: 34 },
  Q4_0: { id: 2, values: 32, bytes: 18 },
  Q4_1: { id: 3, values: 32, bytes: 20 },
  Q5_0: { id: 6, values: 32, bytes: 22 },
  Q5_1: { id: 7, values: 32, bytes: 24 },
  Q4_K: { id: 12, values: 256, bytes: 144 },
  Q5_K: { id: 13, values: 256, bytes: 176 },
  Q6_K: { id: 14, values: 256, bytes: 210 },
  IQ4_NL: { id: 20, values: 32, bytes: 18 },
} as const;
export type GgmlType = keyof typeof GGML_TYPES;

/** The weights of IQ4_NL's sixteen levels. */
const UNEVEN_LEVELS = [-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113];

/** Writes the values of one block. */
type BlockDecoder = (block: Uint8Array, values: Float32Array) => void;

const halfAt = (block: Uint8Array, at: number) => halfToFloat(block[at]! | (block[at + 1]! << 8));
const signed = (byte: number) => (byte << 24) >> 24;

/** A block of 32 has a scale, any offset, any fifth bits, and 16 bytes whose low nibbles are the first 16 levels. */
function smallBlock(bits: 4 | 5, zero: 'middle' | 'offset' | 'table'): BlockDecoder {
  const fifthsAt = zero === 'offset' ? 4 : 2;
  const nibblesAt = fifthsAt + (bits === 5 ? 4 : 0);
  return (block, values) => {
    const scale = halfAt(block, 0);
    const offset = zero === 'offset' ? halfAt(block, 2) : -scale * 2 ** (bits - 1);
    for (let i = 0; i < 32; i++) {
      const nibble = (block[nibblesAt + (i & 15)]! >> (4 * (i >> 4))) & 15;
      const fifth = bits === 5 ? (block[fifthsAt + (i >> 3)]! >> (i & 7)) & 1 : 0;
      values[i] = zero === 'table' ? scale * UNEVEN_LEVELS[nibble]! : scale * (nibble + 16 * fifth) + offset;
    }
  };
}

/** Q4_K and Q5_K have two units, and for every 32 values a scale and an offset of six bits that multiply them. */
function blockWithOffsets(bits: 4 | 5): BlockDecoder {
  const nibblesAt = bits === 5 ? 48 : 16;
  return (block, values) => {
    for (let part = 0; part < 8; part++) {
      const factor = (which: number) =>
        part < 4
          ? block[4 + part + 4 * which]! & 63
          : ((block[8 + part]! >> (4 * which)) & 15) | ((block[part + 4 * which]! >> 6) << 4);
      const scale = halfAt(block, 0) * factor(0);
      const offset = halfAt(block, 2) * factor(1);
      for (let i = 0; i < 32; i++) {
        const nibble = (block[nibblesAt + 32 * (part >> 1) + i]! >> (4 * (part & 1))) & 15;
        const fifth = bits === 5 ? (block[16 + i]! >> part) & 1 : 0;
        values[32 * part + i] = scale * (nibble + 16 * fifth) - offset;
      }
    }
  };
}

/** Q6_K has the nibbles, the two upper bits, a signed scale for every 16 values, and the unit of those scales. */
const sixBitBlock: BlockDecoder = (block, values) => {
  const unit = halfAt(block, 208);
  for (let at = 0; at < 256; at++) {
    const half = at >> 7;
    const nibble = (block[64 * half + (at & 63)]! >> (4 * ((at >> 6) & 1))) & 15;
    const upper = (block[128 + 32 * half + (at & 31)]! >> (2 * ((at >> 5) & 3))) & 3;
    values[at] = unit * signed(block[192 + (at >> 4)]!) * (nibble + 16 * upper - 32);
  }
};

const DECODERS: Partial<Record<GgmlType, BlockDecoder>> = {
  Q8_0(block, values) {
    const scale = halfAt(block, 0);
    for (let i = 0; i < 32; i++) values[i] = scale * signed(block[2 + i]!);
  },
  Q4_0: smallBlock(4, 'middle'),
  Q4_1: smallBlock(4, 'offset'),
  Q5_0: smallBlock(5, 'middle'),
  Q5_1: smallBlock(5, 'offset'),
  IQ4_NL: smallBlock(4, 'table'),
  Q4_K: blockWithOffsets(4),
  Q5_K: blockWithOffsets(5),
  Q6_K: sixBitBlock,
};

/** The values of whole blocks. The bytes must fill their own buffer, which the result may share. */
export function decodeBlocks(type: GgmlType, blocks: Uint8Array): Float32Array {
  const decode = DECODERS[type];
  if (!decode) return type === 'F32' ? new Float32Array(blocks.buffer) : widen(new Uint16Array(blocks.buffer), type);
  const { values: size, bytes } = GGML_TYPES[type];
  const values = new Float32Array((blocks.length / bytes) * size);
  for (let block = 0; block * bytes < blocks.length; block++)
    decode(blocks.subarray(block * bytes), values.subarray(block * size));
  return values;
}
