// A token is a run of UTF-8 bytes, which may begin or end inside a character. This file makes such a run readable.
import type { Token } from './wire.js';

/** A character has at most this many bytes beside any one of its own, so no more context is ever needed. */
export const CONTEXT_BYTES = 3;

/** Some of one character's bytes. */
export interface Fragment {
  /** The whole character, or undefined if the bytes around the token do not complete it. */
  readonly character: string | undefined;
  /** Which of the character's bytes these are, such as "bytes 1–2 of 3". */
  readonly place: string;
}

const decoder = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });
const SYMBOLS: Record<string, string> = { ' ': '·', '\n': '↵', '\t': '→' };
const INVISIBLE = /[\p{C}\p{Z}\p{Default_Ignorable_Code_Point}]/gu;

const hex = (value: number, digits: number): string => value.toString(16).toUpperCase().padStart(digits, '0');
const isContinuation = (byte = 0): boolean => byte >> 6 === 0b10;

export const bytesOf = ({ bytes, text }: Token): readonly number[] => bytes ?? [...new TextEncoder().encode(text)];

/** How many bytes a character that starts with this one has, or 0 if none starts with it. */
function sizeOf(byte: number): number {
  if (byte < 0x80) return 1;
  if (byte < 0xc2 || byte > 0xf4) return 0;
  if (byte < 0xe0) return 2;
  return byte < 0xf0 ? 3 : 4;
}

function decode(bytes: readonly number[]): string | undefined {
  try {
    return decoder.decode(Uint8Array.from(bytes));
  } catch {
    return undefined;
  }
}

/** Splits a token's bytes into whole text and fragments. The bytes before and after it say what a fragment is part of. */
export function splitToken(
  before: readonly number[],
  own: readonly number[],
  after: readonly number[],
): (string | Fragment)[] {
  const bytes = [...before, ...own, ...after];
  const ownEnd = before.length + own.length;
  const parts: (string | Fragment)[] = [];
  let end = 0;
  while (end < ownEnd) {
    const start = end++;
    const size = sizeOf(bytes[start]!);
    while (end < start + size && isContinuation(bytes[end])) end++;
    const first = Math.max(start, before.length) - start + 1;
    const last = Math.min(end, ownEnd) - start;
    if (last < first) continue;
    const character = decode(bytes.slice(start, end));
    if (size === 0) parts.push({ character, place: `stray byte ${hex(bytes[start]!, 2)}` });
    else if (character === undefined || last - first + 1 < size)
      parts.push({ character, place: `${first === last ? 'byte ' : `bytes ${first}–`}${last} of ${size}` });
    else parts.push(typeof parts.at(-1) === 'string' ? `${parts.pop()}${character}` : character);
  }
  return parts;
}

/** Makes every character visible: white space as symbols, other unseen ones by number, and a lone accent on a ring. */
export function visible(text: string): string {
  return text
    .replace(INVISIBLE, (character) => SYMBOLS[character] ?? `‹U+${hex(character.codePointAt(0)!, 4)}›`)
    .replace(/^\p{M}/u, '◌$&');
}
