// Packs a speculator's features for an edge client's slow link: scales go in 16 bits, and long runs are gzipped and cut
// into parts.
import { constants, gunzipSync, gzipSync } from 'node:zlib';
import { fromBf16, toBf16 } from '../../decoding/bf16.js';
import type { Features, PackedFeatures } from './messages.js';

/** A run of more positions than this is taken to be a prompt's, and is gzipped. */
const ROUND_POSITIONS = 16;
const PART_BYTES = 16_384;
const MAX_RUN_BYTES = 2 ** 24;

export function packFeatures({ position, count, levels, scales }: Features): PackedFeatures[] {
  const whole = Buffer.concat([levels, toBf16(new Float32Array(Uint8Array.from(scales).buffer))]);
  const gzipped = count > ROUND_POSITIONS;
  // The levels hardly repeat, so searching for matches would only take time.
  const data = gzipped ? gzipSync(whole, { strategy: constants.Z_HUFFMAN_ONLY }) : whole;
  const parts = Math.max(1, Math.ceil(data.length / PART_BYTES));
  return Array.from({ length: parts }, (_, part) => ({
    position,
    count,
    gzipped,
    levels: levels.length,
    more: part < parts - 1,
    data: data.subarray(part * PART_BYTES, (part + 1) * PART_BYTES),
  }));
}

export function unpackFeatures(parts: readonly PackedFeatures[]): Features {
  const { position, count, levels, gzipped } = parts[0]!;
  const joined = Buffer.concat(parts.map(({ data }) => data));
  const data = gzipped ? gunzipSync(joined, { maxOutputLength: MAX_RUN_BYTES }) : joined;
  const scales = Buffer.from(fromBf16(data.subarray(levels)).buffer);
  return { kind: 'FEATURE_KIND_SPECULATOR', position, count, levels: data.subarray(0, levels), scales };
}
