// Grammars of JSON numbers. Every one has a limit on its digits, so that a model cannot write digits for ever.
import { EMPTY, either, repeat } from './rules.js';

/** The largest whole part, which has as many digits as a 64-bit id may. */
const LARGEST = 10n ** 19n - 1n;
/** A number with bounds has up to this many decimals, and fewer if a double could not then tell it from its bound. */
const DECIMALS = 9;
const DOUBLE_DIGITS = 15;

export const ANY_INTEGER = '("0" | "-"? [1-9] [0-9]{0,18})';
export const ANY_NUMBER = '"-"? ("0" | [1-9] [0-9]{0,18}) ("." [0-9]{1,17})? ([eE] [+\\-]? [0-9]{1,2})?';

export interface Bound {
  readonly value: number;
  readonly isExclusive: boolean;
}

/**
 * The strings of digits from `low` to `high`, which have the same length. With `mayEnd`, as in a fraction, a string may
 * stop early, and counts as if zeros followed.
 */
function digitsBetween(low: string, high: string, mayEnd: boolean): string {
  if (/^0*$/.test(low) && /^9*$/.test(high)) return repeat('[0-9]', mayEnd ? 1 : low.length, low.length);
  const size = low.length - 1;
  const zeros = '0'.repeat(size);
  const nines = '9'.repeat(size);
  const starting = (from: number, to: number, lowRest: string, highRest: string) => {
    const rest = digitsBetween(lowRest, highRest, mayEnd);
    const isOptional = mayEnd && size > 0 && lowRest === zeros;
    return from > to ? [] : [`[${from}-${to}] ${isOptional ? `(${rest})?` : rest}`];
  };
  const first = Number(low[0]);
  const last = Number(high[0]);
  if (first === last) return starting(first, last, low.slice(1), high.slice(1))[0]!;
  return either([
    ...starting(first, first, low.slice(1), nines),
    ...starting(first + 1, last - 1, zeros, nines),
    ...starting(last, last, zeros, high.slice(1)),
  ]);
}

/** The whole numbers from `low` to `high`, neither of which is negative. */
function wholeBetween(low: bigint, high: bigint): string {
  const from = String(low);
  const to = String(high);
  if (from.length === to.length) return digitsBetween(from, to, false);
  const lengthsBetween = to.length - from.length > 1 ? [`[1-9] ${repeat('[0-9]', from.length, to.length - 2)}`] : [];
  return either([
    digitsBetween(from, '9'.repeat(from.length), false),
    ...lengthsBetween,
    digitsBetween('1'.padEnd(to.length, '0'), to, false),
  ]);
}

/** The numbers with no sign from `low` to `high`, which are in units of the last of this many decimals. */
function unsignedBetween(low: bigint, high: bigint, decimals: number): string {
  if (decimals === 0) return wholeBetween(low, high);
  const unit = 10n ** BigInt(decimals);
  const part = (first: bigint, last: bigint, lowFraction: bigint, highFraction: bigint) => {
    const digits = (fraction: bigint) => String(fraction).padStart(decimals, '0');
    const fraction = `"." ${digitsBetween(digits(lowFraction), digits(highFraction), true)}`;
    return first > last ? [] : [`${wholeBetween(first, last)} ${lowFraction === 0n ? `(${fraction})?` : fraction}`];
  };
  const first = low / unit;
  const last = high / unit;
  if (first === last) return part(first, last, low % unit, high % unit)[0]!;
  return either([
    ...part(first, first, low % unit, unit - 1n),
    ...part(first + 1n, last - 1n, 0n, unit - 1n),
    ...part(last, last, 0n, high % unit),
  ]);
}

/** The least number that a lower bound allows, in units of the last decimal. */
function leastAbove({ value, isExclusive }: Bound, decimals: number): bigint {
  if (Math.abs(value) > Number(LARGEST)) return BigInt(Math.sign(value)) * (LARGEST + 1n) * 10n ** BigInt(decimals);
  const nearest = value.toFixed(decimals);
  const isAllowed = isExclusive ? Number(nearest) > value : Number(nearest) >= value;
  return BigInt(nearest.replace('.', '')) + (isAllowed ? 0n : 1n);
}

/** The numbers within all the bounds, with no exponent. It returns undefined if there is none. */
export function numberBetween(
  lower: readonly Bound[],
  upper: readonly Bound[],
  isInteger: boolean,
): string | undefined {
  const sizes = [...lower, ...upper].map(({ value }) => Math.abs(value)).filter((size) => size < 10 ** DOUBLE_DIGITS);
  const wholeDigits = String(Math.floor(Math.max(0, ...sizes))).length;
  const decimals = isInteger ? 0 : Math.min(DECIMALS, DOUBLE_DIGITS - wholeDigits);
  const limit = LARGEST * 10n ** BigInt(decimals);
  const tightest = (bounds: readonly Bound[]) =>
    [-limit, ...bounds.map((bound) => leastAbove(bound, decimals))].sort((a, b) => Number(b - a))[0]!;
  const low = tightest(lower);
  const high = -tightest(upper.map((bound) => ({ ...bound, value: -bound.value })));
  if (low > high) return undefined;
  const negative = low < 0n ? `"-" ${unsignedBetween(high < 0n ? -high : 1n, -low, decimals)}` : EMPTY;
  const positive = high >= 0n ? unsignedBetween(low > 0n ? low : 0n, high, decimals) : EMPTY;
  return either([negative, positive].filter((side) => side !== EMPTY));
}
