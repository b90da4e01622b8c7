// Gumbel noise as a pure function of (seed, choice, position, token), so that every process draws the
// same: the coupling of Daliri, Musco and Suresh, arXiv:2408.07978. Changing a constant here changes
// the text of every seed.

/** 64 bits that stand for one position of one completion. */
export type NoiseKey = readonly [number, number];

function mix(value: number): number {
  let bits = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
  return bits ^ (bits >>> 16);
}

export function noiseKey(seed: number, choice: number, position: number): NoiseKey {
  let [low, high] = [0x243f6a88, 0x13198a2e];
  for (const word of [seed | 0, Math.floor(seed / 2 ** 32) | 0, choice, position]) {
    low = mix(low ^ word) + high;
    high = mix(high ^ mix(low));
  }
  return [low | 0, high];
}

/** 32 uniform bits for one token. */
export function noiseBits(low: number, high: number, token: number): number {
  let bits = Math.imul(token + low, 0x9e3779b1);
  bits = Math.imul(bits ^ (bits >>> 16) ^ high, 0x85ebca6b);
  return Math.imul(bits ^ (bits >>> 15), 0xc2b2ae35);
}

/** The standard Gumbel value of those bits. Small bits give large noise. */
export function gumbel(bits: number): number {
  return -Math.log(-Math.log1p(-((bits >>> 0) + 0.5) / 2 ** 32));
}

/** Bits with z leading zeros give noise under (z + 1) times this, which spares nearly all the logarithms. */
export const NOISE_PER_LEADING_ZERO = Math.LN2;
