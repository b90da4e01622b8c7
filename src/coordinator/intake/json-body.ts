// Parses a request's JSON body.
import { invalid, messageOf } from '../../errors.js';
import { decodeText, isJsonObject, type Json } from '../../model/files.js';
import { parseWholeNumber } from '../../options/seed.js';
import { checkJsonShape } from '../../requests/bounded-json.js';

/** A longer JSON string cannot be the key "seed", even with every letter escaped. The seed is read again from the text. */
const LONGEST_SEED_NAME = 26;

/** The seed as it was written, which `JSON.parse` has rounded. `text` is valid JSON. */
function exactSeed(text: string, strings: readonly [number, number][], rounded: number): number | bigint {
  const value = /\s*:\s*([^\s,}]+)/y;
  for (const [start, end] of strings.toReversed()) {
    value.lastIndex = end;
    const written = JSON.parse(text.slice(start, end)) === 'seed' ? value.exec(text)?.[1] : undefined;
    if (written) return parseWholeNumber(written) ?? (Math.abs(rounded) < 2 ** 64 ? BigInt(rounded) : rounded);
  }
  return rounded;
}

/** Parses a body that must be a JSON object. A `seed` that is too large for a number is given as a bigint. */
export function parseJsonBody(bytes: Buffer): Json {
  const text = decodeText(bytes, 'the body');
  const strings: [start: number, end: number][] = [];
  checkJsonShape(text, 'the body', (start, end) => {
    if (end - start <= LONGEST_SEED_NAME) strings.push([start, end]);
  });
  let body: unknown;
  try {
    body = text === '' ? undefined : JSON.parse(text);
  } catch (error) {
    throw invalid(`the body is not valid JSON (${messageOf(error)})`);
  }
  if (!isJsonObject(body)) throw invalid('the body must be a JSON object');
  const { seed } = body;
  if (typeof seed === 'number' && Math.abs(seed) > Number.MAX_SAFE_INTEGER) body.seed = exactSeed(text, strings, seed);
  return body;
}
