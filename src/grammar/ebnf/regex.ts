// Translates a regular expression, in JavaScript's syntax, into EBNF.
import { type AST, RegExpParser } from '@eslint-community/regexpp';
import { messageOf } from '../../errors.js';
import {
  type CharacterSet,
  classOf,
  complement,
  includes,
  isNegated,
  setOf,
  setOfCharacters,
  without,
} from './character-set.js';
import { EMPTY, either, literal, repeat } from './rules.js';

const MAX_PATTERN_LENGTH = 4096;
/** The largest count in braces. */
const MAX_REPEATS = 10_000;
const MAX_GROUP_DEPTH = 64;

const NAMED_SETS = {
  digit: setOfCharacters('0123456789'),
  word: setOfCharacters('0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ_abcdefghijklmnopqrstuvwxyz'),
  space: setOf([...setOfCharacters('\t\n\v\f\r \u00a0\u1680\u2028\u2029\u202f\u205f\u3000\ufeff'), [0x2000, 0x200a]]),
};
/** The characters that a JSON string may hold only as escapes. */
export const ESCAPED_IN_JSON = setOf([[0, 0x1f], ...setOfCharacters('"\\')]);
export const PLAIN_IN_JSON = classOf(complement(ESCAPED_IN_JSON));

/** A regular expression that cannot be translated. The message says why, as the end of a sentence. */
export class RegexFault extends Error {}

/** The least and the most characters of a text. The most may be Infinity. */
export interface LengthRange {
  readonly min: number;
  readonly max: number;
}

/** Part of an expression. */
interface Piece extends LengthRange {
  readonly expression: string;
  /** Set if the piece is one character repeated, which can be cut to any length. */
  readonly character?: string;
}

/** Writes the expression for one character of a set. */
type Spelling = (set: CharacterSet) => string;

function parse(source: string): AST.Pattern {
  if (source.length > MAX_PATTERN_LENGTH) throw new RegexFault(`it is over ${MAX_PATTERN_LENGTH} characters long`);
  // Python writes named groups and the text's two ends in its own way.
  const python: Record<string, string> = { '(?P<': '(?<', '\\A': '^', '\\Z': '$', '\\z': '$' };
  const pattern = source.replace(/\(\?P<|\\./gs, (found) => python[found] ?? found);
  const read = (unicode: boolean) => new RegExpParser().parsePattern(pattern, 0, pattern.length, { unicode });
  try {
    return read(true);
  } catch (error) {
    // The older syntax allows needless escapes, such as \_, but would misread a property or a character above U+FFFF.
    if (/\\[pP]|[\u{10000}-\u{10ffff}]/u.test(pattern)) throw new RegexFault(messageOf(error));
  }
  try {
    return read(false);
  } catch (error) {
    throw new RegexFault(messageOf(error));
  }
}

function setOfNode(node: AST.Element | AST.CharacterClassElement): CharacterSet {
  if (node.type === 'Character') return [[node.value, node.value]];
  if (node.type === 'CharacterClassRange') return [[node.min.value, node.max.value]];
  if (node.type === 'CharacterSet' && node.kind === 'any') return complement(setOfCharacters('\n\r'));
  const negatable = (set: CharacterSet, negate: boolean) => (negate ? complement(set) : set);
  if (node.type === 'CharacterClass') return negatable(setOf(node.elements.flatMap(setOfNode)), node.negate);
  if (node.type === 'CharacterSet' && node.kind !== 'property') return negatable(NAMED_SETS[node.kind], node.negate);
  throw new RegexFault(`${node.raw} is not supported`);
}

function repeated({ expression, min, max }: Piece, least: number, most: number): Piece {
  if (Math.max(least, most < Infinity ? most : 0) > MAX_REPEATS)
    throw new RegexFault(`it repeats something over ${MAX_REPEATS} times`);
  return {
    expression: repeat(expression, least, most),
    min: min * least,
    max: max === 0 || most === 0 ? 0 : max * most,
    ...(min === 1 && max === 1 && { character: expression }),
  };
}

function joined(pieces: readonly Piece[]): Piece {
  return {
    expression: pieces.map(({ expression }) => expression).join(' ') || EMPTY,
    min: pieces.reduce((sum, { min }) => sum + min, 0),
    max: pieces.reduce((sum, { max }) => sum + max, 0),
  };
}

/** Whether nothing can come before the element, or after it if `side` is `end`. Only there does an anchor mean nothing. */
function isAtEdge(element: AST.Node, side: 'start' | 'end'): boolean {
  const { parent } = element;
  if (!parent) return true;
  if (parent.type === 'Quantifier' && parent.max > 1) return false;
  if (parent.type === 'Alternative' && parent.elements.at(side === 'start' ? 0 : -1) !== element) return false;
  return isAtEdge(parent, side);
}

function pieceOf(element: AST.Element, spell: Spelling, depth: number): Piece {
  if (depth > MAX_GROUP_DEPTH) throw new RegexFault(`its groups are nested over ${MAX_GROUP_DEPTH} deep`);
  if (element.type === 'Quantifier') return repeated(pieceOf(element.element, spell, depth), element.min, element.max);
  if (element.type === 'Assertion' && (element.kind === 'start' || element.kind === 'end')) {
    if (isAtEdge(element, element.kind)) return joined([]);
    throw new RegexFault(`${element.raw} is supported only at the ${element.kind}`);
  }
  if (element.type === 'CapturingGroup' || (element.type === 'Group' && !element.modifiers)) {
    const alternatives = element.alternatives.map(({ elements }) =>
      joined(elements.map((each) => pieceOf(each, spell, depth + 1))),
    );
    return {
      expression: either(alternatives.map(({ expression }) => expression)),
      min: Math.min(...alternatives.map(({ min }) => min)),
      max: Math.max(...alternatives.map(({ max }) => max)),
    };
  }
  const set = without(setOfNode(element), [[0xd800, 0xdfff]]);
  if (set.length === 0) throw new RegexFault(`${element.raw} matches no character`);
  return { expression: spell(isNegated(set) ? setOfNode(element) : set), min: 1, max: 1 };
}

/** The texts that the regular expression matches whole. */
export function regexText(source: string): string {
  const { alternatives } = parse(source);
  return either(
    alternatives.map(({ elements }) => joined(elements.map((each) => pieceOf(each, classOf, 0))).expression),
  );
}

/** A class that is written by what it leaves out gets no escapes, which keeps it on the library's fast path. */
function spellInJson(set: CharacterSet): string {
  const plain = without(set, ESCAPED_IN_JSON);
  const escaped = [...'"\\\n\t\r'].filter((character) => !isNegated(set) && includes(set, character.charCodeAt(0)));
  const forms = escaped.map((character) => literal(JSON.stringify(character).slice(1, -1)));
  if (plain.length + forms.length === 0) throw new RegexFault('it asks for a control character');
  return either([...(plain.length > 0 ? [classOf(plain)] : []), ...forms]);
}

/** Holds the pieces to a length. That is possible if they are within it already, or one repeated character decides it. */
function cutToLength(pieces: readonly Piece[], length: LengthRange): Piece | undefined {
  const whole = joined(pieces);
  if (whole.min >= length.min && whole.max <= length.max) return whole;
  const [varying, ...others] = pieces.filter(({ min, max }) => min < max);
  if (!varying?.character || others.length > 0) return undefined;
  const fixed = whole.min - varying.min;
  const min = Math.max(varying.min, length.min - fixed);
  const max = Math.min(varying.max, length.max - fixed);
  if (min > max) return undefined;
  const cut = repeated({ expression: varying.character, min: 1, max: 1 }, min, max);
  return joined(pieces.map((piece) => (piece === varying ? cut : piece)));
}

/** Whether every match of these elements is tied to that end of the text. */
function isAnchored(elements: readonly AST.Element[], side: 'start' | 'end'): boolean {
  const edge = elements.at(side === 'start' ? 0 : -1);
  if (edge?.type === 'Group' || edge?.type === 'CapturingGroup')
    return edge.alternatives.some((alternative) => isAnchored(alternative.elements, side));
  return edge?.type === 'Assertion' || (edge?.type === 'Quantifier' && isAnchored([edge.element], side));
}

/**
 * What may stand between the quotes of a JSON string in which the regular expression finds a match, as JSON Schema's
 * `pattern` asks. It returns undefined if the strings cannot be held to the length.
 */
export function regexInJson(source: string, length: LengthRange): string | undefined {
  const anything = repeated({ expression: PLAIN_IN_JSON, min: 1, max: 1 }, 0, Infinity);
  const alternatives = parse(source).alternatives.map(({ elements }) => {
    const pieces = elements.map((element) => pieceOf(element, spellInJson, 0));
    const before = isAnchored(elements, 'start') ? [] : [anything];
    const after = isAnchored(elements, 'end') ? [] : [anything];
    return cutToLength([...before, ...pieces, ...after], length)?.expression;
  });
  return alternatives.every((each) => each !== undefined) ? either(alternatives) : undefined;
}
