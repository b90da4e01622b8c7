/** Rounds each value to bf16, which is the upper half of an f32. The bytes are little-endian. */
export function toBf16(values: Float32Array): Buffer {
  const bits = new Uint32Array(values.buffer, values.byteOffset, values.length);
  return Buffer.from(Uint16Array.from(bits, (value) => (value + 0x8000) >>> 16).buffer);
}

export function fromBf16(bytes: Uint8Array): Float32Array {
  const bits = new Uint32Array(bytes.length >> 1);
  for (let at = 0; at < bits.length; at++) bits[at] = (bytes[2 * at + 1]! << 24) | (bytes[2 * at]! << 16);
  return new Float32Array(bits.buffer);
}
