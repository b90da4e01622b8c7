// Elementary functions with the same bits on every machine. JavaScript leaves the last bit of `Math.exp` and its like to
// the implementation, and one bit can change a seed's text. These use only the four operations that IEEE 754 fixes.
// Each is within a few units in the last place. native/kernels/sampling.h has the logarithm again, step for step.

const bits = new DataView(new ArrayBuffer(8));
const SMALLEST_NORMAL = 2.2250738585072014e-308;
const TWO_TO_THE_64 = Number(1n << 64n);
/** Each pair sums to its constant. The first part is short enough for its multiples to be exact. */
const LN2_PARTS = [0.6931471803691238, 1.9082149292705877e-10] as const;
const HALF_PI_PARTS = [1.5707963267341256, 6.077100506506192e-11] as const;

/** 1 / n!, for the Taylor series. */
const INVERSE_FACTORIALS = new Float64Array(20).fill(1);
for (let n = 1; n < INVERSE_FACTORIALS.length; n++) INVERSE_FACTORIALS[n] = INVERSE_FACTORIALS[n - 1]! / n;

/** The exponent must be that of a normal number. */
function powerOfTwo(exponent: number): number {
  bits.setUint32(0, (exponent + 1023) << 20);
  bits.setUint32(4, 0);
  return bits.getFloat64(0);
}

export function exp(x: number): number {
  if (!(x > -746 && x < 710)) return x < 0 ? 0 : x * Infinity;
  const twos = Math.round(x * Math.LOG2E);
  const rest = x - twos * LN2_PARTS[0] - twos * LN2_PARTS[1];
  let series = 0;
  for (let n = 13; n >= 0; n--) series = series * rest + INVERSE_FACTORIALS[n]!;
  return series * powerOfTwo(twos >> 1) * powerOfTwo(twos - (twos >> 1));
}

export function log(x: number): number {
  if (!(x > 0 && x < Infinity)) return x === 0 ? -Infinity : x > 0 ? x : Number.NaN;
  if (x < SMALLEST_NORMAL) return log(x * TWO_TO_THE_64) - 64 * Math.LN2;
  bits.setFloat64(0, x);
  const high = bits.getUint32(0);
  let twos = (high >>> 20) - 1023;
  bits.setUint32(0, (high & 0xfffff) | 0x3ff00000);
  let fraction = bits.getFloat64(0);
  if (fraction > Math.SQRT2) {
    fraction /= 2;
    twos++;
  }
  // The logarithm of the fraction is twice the inverse hyperbolic tangent of this ratio.
  const ratio = (fraction - 1) / (fraction + 1);
  const square = ratio * ratio;
  let series = 0;
  for (let odd = 21; odd > 0; odd -= 2) series = series * square + 1 / odd;
  return twos * Math.LN2 + 2 * ratio * series;
}

/** The base must be positive. */
export function pow(base: number, exponent: number): number {
  return exp(exponent * log(base));
}

/** The sine of an angle plus some quarter turns. It is accurate for angles up to a million or so. */
function sineAfter(angle: number, quarterTurns: number): number {
  const quarters = Math.round(angle / (Math.PI / 2));
  const rest = angle - quarters * HALF_PI_PARTS[0] - quarters * HALF_PI_PARTS[1];
  const quadrant = (quarters + quarterTurns) & 3;
  const isCosine = (quadrant & 1) === 1;
  let series = 0;
  for (let n = isCosine ? 18 : 19; n >= 0; n -= 2) series = INVERSE_FACTORIALS[n]! - series * rest * rest;
  return (quadrant > 1 ? -series : series) * (isCosine ? 1 : rest);
}

export const sin = (angle: number): number => sineAfter(angle, 0);
export const cos = (angle: number): number => sineAfter(angle, 1);
