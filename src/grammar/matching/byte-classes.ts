// Works around a fault of the pinned XGrammar. It reads a character class as a class of bytes, and lets a negated one
// match any character beyond ASCII. So each class that names such a character is spelt out in UTF-8 before compiling.
import {
  type CharacterSet,
  type CodeRange,
  classOf,
  complement,
  LAST_CODE_POINT,
  setOf,
  without,
} from '../ebnf/character-set.js';
import { EBNF_TOKEN } from '../ebnf/rules.js';

const ASCII: CharacterSet = [[0, 0x7f]];
const SURROGATES: CodeRange = [0xd800, 0xdfff];
/** The last code point that UTF-8 writes in one, two and three bytes. */
const LENGTH_ENDS = [0x7f, 0x7ff, 0xffff];
const CLASS_CHARACTER = /\\(?:x[\da-fA-F]+|u[\da-fA-F]{4}|U[\da-fA-F]{8}|.)|./gsu;
const LETTER_ESCAPES: Record<string, number> = { 0: 0, a: 7, b: 8, t: 9, n: 10, v: 11, f: 12, r: 13, e: 27 };

function codeOf(written: string): number {
  if (!written.startsWith('\\')) return written.codePointAt(0)!;
  if (/^\\[xuU]./.test(written)) return Math.min(LAST_CODE_POINT, Number.parseInt(written.slice(2), 16));
  return LETTER_ESCAPES[written[1]!] ?? written.codePointAt(1)!;
}

/** Reads what a class lists between its brackets. */
function listedIn(body: string): CharacterSet {
  const written = body.match(CLASS_CHARACTER) ?? [];
  const ranges: CodeRange[] = [];
  for (let at = 0; at < written.length; at++) {
    const first = codeOf(written[at]!);
    const isRange = written[at + 1] === '-' && at + 2 < written.length;
    if (isRange) at += 2;
    ranges.push([first, codeOf(written[at]!)]);
  }
  return setOf(ranges);
}

/** Spells a run of code points as alternatives, each of which is a sequence of byte classes. */
function bytesOfRange([first, last]: CodeRange): string[] {
  const splitAfter = (code: number) => [...bytesOfRange([first, code]), ...bytesOfRange([code + 1, last])];
  const lengthEnd = LENGTH_ENDS.find((end) => first <= end && end < last);
  if (lengthEnd !== undefined) return splitAfter(lengthEnd);
  const low = Buffer.from(String.fromCodePoint(first));
  const high = Buffer.from(String.fromCodePoint(last));
  // Once two code points differ in a byte, every later byte must run through all its values.
  for (let trailing = 1; trailing < low.length; trailing++) {
    const bits = 2 ** (6 * trailing) - 1;
    if ((first & ~bits) === (last & ~bits)) break;
    if ((first & bits) !== 0) return splitAfter(first | bits);
    if ((last & bits) !== bits) return splitAfter((last & ~bits) - 1);
  }
  // The library would take a class of one byte for a character, so each range is listed twice.
  const byteClass = (byte: number, at: number) => classOf(Array(2).fill([byte, high[at]]));
  return [[...low].map(byteClass).join(' ')];
}

/** Returns the grammar with the same meaning, in a form that the library reads rightly. */
export function withByteClasses(grammar: string): string {
  const added: string[] = [];
  const rewritten = grammar.replace(
    new RegExp(`(${EBNF_TOKEN.source})([*+]?)`, 'g'),
    (whole, token: string, suffix) => {
      const [, negation, body] = /^\[(\^?)(.*)\]$/s.exec(token) ?? [];
      const listed = listedIn(body ?? '');
      if (without(listed, ASCII).length === 0) return whole;
      const set = without(negation ? complement(listed) : listed, [SURROGATES]);
      const ascii = without(set, complement(ASCII));
      const forms = [...(ascii.length > 0 ? [classOf(ascii)] : []), ...without(set, ASCII).flatMap(bytesOfRange)];
      const name = `utf8-class-${added.length}`;
      // A rule that calls itself last lets the library work out its masks beforehand, as a repeated group would not.
      const again = suffix ? `${name}-again` : '';
      added.push(`${name} ::= ${forms.map((form) => `${form} ${again}`).join(' | ')}`);
      if (again) added.push(`${again} ::= "" | ${forms.map((form) => `${form} ${again}`).join(' | ')}`);
      return suffix === '*' ? again : name;
    },
  );
  return [rewritten, ...added].join('\n');
}
