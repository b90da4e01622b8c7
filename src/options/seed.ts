// A seed is any 64-bit integer, signed or not. A JavaScript number holds only 53 bits, so a larger one travels as two
// fields: `seed`, rounded, and `exactSeed`, its decimal digits. Options and checks see one value, a number or a bigint.

export const MIN_SEED = -(2n ** 63n);
export const MAX_SEED = 2n ** 64n - 1n;

export interface SeedFields {
  readonly seed?: number | undefined;
  /** The seed's decimal digits. It is set only if `seed` is rounded. */
  readonly exactSeed?: string | undefined;
}

/** Parses an integer as a number where that is exact, and otherwise as a bigint. It returns undefined for other text. */
export function parseWholeNumber(text: string): number | bigint | undefined {
  if (!/^[+-]?\d{1,30}$/.test(text)) return undefined;
  return Number.isSafeInteger(Number(text)) ? Number(text) : BigInt(text);
}

export function seedFields(seed: number | bigint): SeedFields & { readonly seed: number };
export function seedFields(seed: number | bigint | undefined): SeedFields;
export function seedFields(seed: number | bigint | undefined): SeedFields {
  if (seed === undefined) return { seed };
  return Number.isSafeInteger(Number(seed)) ? { seed: Number(seed) } : { seed: Number(seed), exactSeed: String(seed) };
}

/** Joins a request's two seed fields into one value. Text that is not a number is kept, for validation to refuse. */
export function withWholeSeed<Request extends SeedFields>(
  request: Request,
): Omit<Request, 'seed'> & { seed?: unknown } {
  const { exactSeed } = request;
  return exactSeed === undefined ? request : { ...request, seed: parseWholeNumber(String(exactSeed)) ?? exactSeed };
}

/** Works like `JSON.stringify`, but writes a `seed` in full if `exactSeed` or `exact_seed` follows it. */
export function stringifyWithSeeds(value: unknown): string {
  return JSON.stringify(value).replace(/"seed":[-\d]+(,"exact(?:_s|S)eed":"(-?\d+)")/g, '"seed":$2$1');
}
