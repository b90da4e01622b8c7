import fc from 'fast-check';
import { expect, it } from 'vitest';
import { splitToken, visible } from '../../../src/page/characters.js';

const utf8 = (text) => [...Buffer.from(text)];

it('says which part of which character a token holds, wherever a text is cut', () => {
  const cuts = fc.tuple(fc.nat(), fc.nat());
  fc.assert(
    fc.property(fc.string({ unit: 'binary', minLength: 1 }), cuts, (text, [first, second]) => {
      const bytes = utf8(text);
      const start = first % bytes.length;
      const end = start + 1 + (second % (bytes.length - start));
      const owners = [...text].flatMap((character) => utf8(character).map(() => character));
      const parts = splitToken(bytes.slice(0, start).slice(-3), bytes.slice(start, end), bytes.slice(end, end + 3));
      const named = parts.flatMap((part) => {
        if (typeof part === 'string') return [...part].flatMap((character) => utf8(character).map(() => character));
        const [, from, to = from, size] = /(\d)(?:–(\d))? of (\d)/.exec(part.place);
        expect(Number(size)).toBe(utf8(part.character).length);
        expect(utf8(part.character).slice(from - 1, to)).toEqual(
          part === parts[0] ? bytes.slice(start, start + (to - from + 1)) : bytes.slice(end - to, end),
        );
        return Array(to - from + 1).fill(part.character);
      });
      expect(named).toEqual(owners.slice(start, end));
    }),
    { seed: 1, numRuns: 500 },
  );
});

it('names no character for bytes that never make one', () => {
  expect(splitToken([], [0x20, 0xd8], [])).toEqual([' ', { character: undefined, place: 'byte 1 of 2' }]);
  expect(splitToken([0xed], [0x95, 0x41], [])).toEqual([{ character: undefined, place: 'byte 2 of 3' }, 'A']);
  expect(splitToken(utf8('ا'), [0xa7, 0xff], []).map(({ place }) => place)).toEqual(['stray byte A7', 'stray byte FF']);
});

it('makes white space, joiners and lone accents visible', () => {
  expect([' a\n', '\u200d', '\u064e', '\u202eab'].map(visible)).toEqual(['·a↵', '‹U+200D›', '◌\u064e', '‹U+202E›ab']);
});
