// Parses a request's JSON. Its shape is measured first, since a few megabytes of brackets would take a hundred times
// as much memory once parsed.
import { invalid, messageOf } from '../../errors.js';
import { decodeText, isJsonObject, type Json } from '../../model/files.js';
import { parseWholeNumber } from '../../options/seed.js';

const MAX_DEPTH = 64;
/**
 * The most strings, names, lists and objects in a body, together. Numbers cost little, and the body's size limits them.
 */
const MAX_PARTS = 100_000;
/** A longer JSON string cannot be the key "seed", even with every letter escaped. The seed is read again from the text. */
const LONGEST_SEED_NAME = 26;

/** Returns the index just past the string that opens at `start`. */
function endOfString(text: string, start: number): number {
  let at = start + 1;
  while (at < text.length && text[at] !== '"') at += text[at] === '\\' ? 2 : 1;
  return at + 1;
}

/** Refuses a shape that is past the limits. Returns where the outermost object's short strings start and end. */
function scan(text: string): [start: number, end: number][] {
  const strings: [number, number][] = [];
  const marks = /["[\]{}]/g;
  let depth = 0;
  let parts = 0;
  for (let mark = marks.exec(text); mark; mark = marks.exec(text)) {
    if (mark[0] === ']' || mark[0] === '}') {
      if (--depth <= 0) break;
      continue;
    }
    if (++parts > MAX_PARTS)
      throw invalid(`the body has over ${MAX_PARTS} strings, lists and objects, which is the limit`);
    if (mark[0] !== '"') {
      if (++depth > MAX_DEPTH) throw invalid(`the body is nested over ${MAX_DEPTH} deep, which is the limit`);
      continue;
    }
    marks.lastIndex = endOfString(text, mark.index);
    if (depth === 1 && marks.lastIndex - mark.index <= LONGEST_SEED_NAME) strings.push([mark.index, marks.lastIndex]);
  }
  return strings;
}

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
  const strings = scan(text);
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
