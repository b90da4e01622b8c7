// Gumbel noise as a pure function of (seed, choice, position, token), so that every process draws the
// same: the coupling of Daliri, Musco and Suresh, arXiv:2408.07978. Changing a constant here changes
// the text of every seed.

import { log } from './portable-math.js';

/** 64 bits that stand for one position of one completion. */
export type NoiseKey = Int32Array;

function mix(value: number): number {
  let bits = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
  return bits ^ (bits >>> 16);
}

/** What fixes one completion's noise. */
export interface NoiseSource {
  readonly seed: number;
  /** The seed's decimal digits, if it is too large for `seed` to hold exactly. */
  readonly exactSeed?: string | undefined;
  /** Which of the request's completions this is. */
  readonly choice: number;
}

/** Returns the seed's low and high 32 bits. */
function halvesOf(seed: number | bigint): [number, number] {
  if (typeof seed === 'number') return [seed | 0, Math.floor(seed / 2 ** 32) | 0];
  return [Number(BigInt.asIntN(32, seed)), Number(BigInt.asIntN(32, seed >> 32n))];
}

export function noiseAt({ seed, exactSeed, choice }: NoiseSource, position: number): NoiseKey {
  return noiseKey(exactSeed ? BigInt(exactSeed) : seed, choice, position);
}

export function noiseKey(seed: number | bigint, choice: number, position: number): NoiseKey {
  let low = 0x243f6a88;
  let high = 0x13198a2e;
  for (const word of [...halvesOf(seed), choice, position]) {
    low = mix(low ^ word) + high;
    high = mix(high ^ mix(low));
  }
  return Int32Array.of(low, high);
}

/**
 * A token's noise is −log of an exponential variable. Tokens come in groups, and a group's least variable
 * is drawn first; the others exceed it by an exponential variable each, which leaves them all independent.
 * So one hash bounds a whole group's noise, and nearly every token is ruled out by a single comparison.
 */
export const NOISE_GROUP = 32;
const LOG2_GROUP = 5;
/** How many values a hash can take. */
const HASHES = 0x1_0000_0000;

/** 32 uniform bits. Counters from 0 up are tokens; each group takes two of the negative ones. */
function hash(key: NoiseKey, counter: number): number {
  let bits = Math.imul(counter + key[0]!, 0x9e3779b1);
  bits = Math.imul(bits ^ (bits >>> 16) ^ key[1]!, 0x85ebca6b);
  return Math.imul(bits ^ (bits >>> 15), 0xc2b2ae35);
}

function exponential(bits: number): number {
  return -log(1 - ((bits >>> 0) + 0.5) / HASHES);
}

/** No token of the group has more noise than this. It takes no logarithm: the hash's leading zeros give it. */
export function noiseBound(key: NoiseKey, group: number): number {
  return (Math.clz32(hash(key, ~(2 * group))) + 1 + LOG2_GROUP) * Math.LN2;
}

/** Returns a token's noise, which is a standard Gumbel variable. */
export function gumbel(key: NoiseKey, token: number): number {
  const group = Math.floor(token / NOISE_GROUP);
  const least = exponential(hash(key, ~(2 * group))) / NOISE_GROUP;
  const holder = hash(key, ~(2 * group + 1)) >>> (32 - LOG2_GROUP);
  return -log(token % NOISE_GROUP === holder ? least : least + exponential(hash(key, token)));
}

/** Gives a new number between 0 and 1 at each call. */
export type Uniforms = () => number;

/**
 * Each purpose has its own random numbers. Rejection sampling is biased if they share any, or share the Gumbel noise.
 */
const PURPOSES = { draft: 1, verify: 2 };

/** Returns a choice number that keys a completion's noise for another purpose. No request has so many completions. */
export function choiceFor(purpose: keyof typeof PURPOSES, choice: number): number {
  return choice + PURPOSES[purpose] * 2 ** 24;
}

export function uniforms(
  { seed, exactSeed, choice }: NoiseSource,
  position: number,
  purpose: keyof typeof PURPOSES,
): Uniforms {
  const key = noiseAt({ seed, exactSeed, choice: choiceFor(purpose, choice) }, position);
  let counter = 0;
  return () => ((mix(hash(key, counter++)) >>> 0) + 0.5) / 2 ** 32;
}

/** Draws an index, with a chance in proportion to its weight. It returns undefined if none has any weight. */
export function drawIndex(weights: ArrayLike<number>, uniform: Uniforms): number | undefined {
  let total = 0;
  let last: number | undefined;
  for (let index = 0; index < weights.length; index++) total += weights[index]!;
  for (let index = 0, left = uniform() * total; index < weights.length && left >= 0; index++) {
    if (weights[index]! > 0) last = index;
    left -= weights[index]!;
  }
  return last;
}
