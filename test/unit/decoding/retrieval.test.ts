import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { CandidateTree } from '../../../src/decoding/candidate-tree.js';
import { ContextTrie, MAX_MATCH } from '../../../src/decoding/retrieval/context-trie.js';
import { withRetrievedPaths } from '../../../src/decoding/retrieval/retrieved-paths.js';
import { END_OF_TEXT, SuffixArray } from '../../../src/decoding/retrieval/suffix-array.js';

const tokens = (maxLength, minLength = 0) => fc.array(fc.nat(2), { minLength, maxLength, size: 'max' });

/** Every place in the texts, with its token and how much of the ending comes before it. */
function placesOf(texts, ending, longest) {
  return texts.flatMap((text) =>
    text.map((token, at) => {
      let length = 0;
      while (length < Math.min(at, longest) && text[at - 1 - length] === ending.at(-1 - length)) length++;
      return { token, length, at };
    }),
  );
}

it('finds in the trie what a scan finds: the longest match, then the most frequent, then the latest', () => {
  fc.assert(
    fc.property(tokens(30, 1), fc.integer({ min: 1, max: 4 }), tokens(3), (part, repeats, path) => {
      const text = new Array(repeats).fill(part).flat();
      const trie = new ContextTrie(text);
      for (const length of [(text.length + 1) >> 1, text.length]) {
        const known = text.slice(0, length);
        const places = placesOf([known], [...known, ...path], MAX_MATCH);
        const scanned = [0, 1, 2].flatMap((token) => {
          const own = places.filter((place) => place.token === token && place.length > 0);
          const best = own.filter((place) => own.every((other) => other.length <= place.length));
          return best.length > 0 ? [{ ...best.at(-1), count: best.length }] : [];
        });
        scanned.sort((a, b) => b.length - a.length || b.count - a.count || b.at - a.at);
        expect(trie.lookUp(length, path, 3)).toEqual(scanned.map(({ token, length }) => ({ token, length })));
      }
    }),
  );
});

it('finds in the suffix array what a scan finds, and never matches across texts', () => {
  fc.assert(
    fc.property(
      fc.array(tokens(20), { minLength: 1, maxLength: 3 }),
      tokens(20, 1),
      fc.boolean(),
      (texts, free, copied) => {
        const ending = copied ? [...free, ...texts[0].slice(0, -1)] : free;
        const corpus = SuffixArray.build(Int32Array.from(texts.flatMap((text) => [...text, END_OF_TEXT])));
        const places = placesOf(texts, ending, 15);
        const length = Math.max(0, ...places.map((place) => place.length));
        const best = places.filter((place) => place.length === length);
        const counts = [0, 1, 2].map((token) => best.filter((place) => place.token === token).length);
        const match = corpus.lookUp(ending);
        if (length === 0) return match === undefined;
        expect(match).toMatchObject({ length, occurrences: best.length });
        if (best.length <= 32)
          expect([counts[match.token], match.share]).toEqual([Math.max(...counts), Math.max(...counts) / best.length]);
      },
    ),
  );
});

describe('retrieved paths', () => {
  const grown = () => {
    const tree = new CandidateTree(5);
    tree.expand(tree.root, [
      { token: 1, chance: 0.5 },
      { token: 2, chance: 0.3 },
    ]);
    return tree;
  };
  const paths = (tree, size, retrieve) =>
    withRetrievedPaths(tree, [...tree.ranked], size, retrieve).map(({ path, score }) => [
      path.join(''),
      +score.toFixed(3),
    ]);

  it('widen the root with the chance that the drafter leaves, and deepen its best branch', () => {
    const table = { '': 7, 7: 8, 1: 3, 13: 4, 2: 9 };
    const retrieve = (path) => table[path.join('')] && { token: table[path.join('')], chance: 0.9 };
    expect(paths(grown(), 16, retrieve)).toEqual([
      ['1', 0.5],
      ['13', 0.45],
      ['134', 0.405],
      ['2', 0.3],
      ['7', 0.18],
      ['78', 0.162],
    ]);
    expect(paths(grown(), 3, retrieve).map(([path]) => path)).toEqual(['1', '13', '134']);
  });

  it("merge with the drafter's own nodes, and stop at the tree's depth", () => {
    const found = paths(grown(), 16, (path) => (path[0] === 1 ? undefined : { token: 2, chance: 1 }));
    expect(found.map(([path]) => path)).toEqual(['1', '2', '22', '222', '2222', '22222']);
  });
});
