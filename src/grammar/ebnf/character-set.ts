// Sets of Unicode code points, from which character classes are written.

/** The first and the last code point of a run. */
export type CodeRange = readonly [first: number, last: number];
/** Runs in rising order, with a gap between each and the next. */
export type CharacterSet = readonly CodeRange[];

export const LAST_CODE_POINT = 0x10ffff;

/** Makes a set from runs that may overlap, in any order. */
export function setOf(ranges: readonly CodeRange[]): CharacterSet {
  const merged: [number, number][] = [];
  for (const [first, last] of ranges.toSorted((a, b) => a[0] - b[0])) {
    const previous = merged.at(-1);
    if (previous && first <= previous[1] + 1) previous[1] = Math.max(previous[1], last);
    else merged.push([first, last]);
  }
  return merged;
}

export function setOfCharacters(characters: Iterable<string>): CharacterSet {
  return setOf([...characters].map((character) => [character.codePointAt(0)!, character.codePointAt(0)!]));
}

export function complement(set: CharacterSet): CharacterSet {
  const firsts = [0, ...set.map(([, last]) => last + 1)];
  const gaps = firsts.map((first, at): CodeRange => [first, (set[at]?.[0] ?? LAST_CODE_POINT + 1) - 1]);
  return gaps.filter(([first, last]) => first <= last);
}

export function without(set: CharacterSet, removed: CharacterSet): CharacterSet {
  return complement(setOf([...complement(set), ...removed]));
}

export function includes(set: CharacterSet, code: number): boolean {
  return set.some(([first, last]) => first <= code && code <= last);
}

/** Whether the set reaches the end of Unicode, as one that is written by what it leaves out does. */
export function isNegated(set: CharacterSet): boolean {
  return set.at(-1)?.[1] === LAST_CODE_POINT;
}

/** Writes a code point as an escape, which means the same in a literal and in a class. */
export function escapeOf(code: number): string {
  const digits = code.toString(16);
  return code > 0xffff ? `\\U${digits.padStart(8, '0')}` : `\\u${digits.padStart(4, '0')}`;
}

/** Writes a set that is not empty as an EBNF character class. */
export function classOf(set: CharacterSet): string {
  const spell = (code: number) =>
    /^\w$/.test(String.fromCodePoint(code)) ? String.fromCodePoint(code) : escapeOf(code);
  const listed = (ranges: CharacterSet) =>
    ranges.map(([first, last]) => (first === last ? spell(first) : `${spell(first)}-${spell(last)}`)).join('');
  return isNegated(set) ? `[^${listed(complement(set))}]` : `[${listed(set)}]`;
}
