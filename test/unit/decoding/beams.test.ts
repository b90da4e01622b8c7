import fc from 'fast-check';
import { expect, it } from 'vitest';
import { Catalogue, packItems, sortItems } from '../../../src/decoding/beams/catalogue.js';
import { relaxedOrder, shuffled } from '../../../src/decoding/beams/relaxed-verification.js';
import { uniforms } from '../../../src/decoding/noise.js';
import { chiSquareScore, range } from '../../support/random.js';

it('finds in a catalogue what a scan of its items does', () => {
  const path = (minLength) => fc.array(fc.nat(3), { minLength, maxLength: 4 });
  fc.assert(
    fc.property(fc.array(path(1), { minLength: 1, maxLength: 30 }), path(0), (items, prefix) => {
      const sorted = sortItems(items.map((tokens) => ({ tokens }))).map(({ tokens }) => tokens);
      const catalogue = new Catalogue(packItems(sorted));
      const below = items.filter((item) => prefix.every((token, at) => item[at] === token));
      const next = [...new Set(below.flatMap((item) => item[prefix.length] ?? []))].sort();
      expect([catalogue.after(prefix), catalogue.continues(prefix)]).toEqual([next, next.length > 0]);
      expect(sorted[catalogue.indexOf(prefix)]).toEqual(below.find(({ length }) => length === prefix.length));
    }),
  );
});

const beamsOf = (chances) => chances.map((chance, token) => ({ tokens: [token], score: Math.log(chance) - 7 }));
const ROOT = [{ tokens: [], score: 0 }];

it("takes the first beam of a relaxed step from the target's distribution, and accepts 1 − TVD of the drafts", () => {
  const [p, q] = [
    [0.1, 0.5, 0.4],
    [0.6, 0.3, 0.1],
  ];
  const counts = [0, 0, 0];
  let accepted = 0;
  for (const seed of range(10_000)) {
    const beams = shuffled(beamsOf(q), uniforms({ seed, choice: 0 }, 0, 'draft'));
    const order = relaxedOrder(beamsOf(p), ROOT, { beams, chosen: 1 }, uniforms({ seed, choice: 0 }, 0, 'verify'));
    expect(order).toHaveLength(3);
    counts[order[0].tokens[0]]++;
    if (order[0].tokens[0] === beams[0].tokens[0]) accepted++;
  }
  expect(chiSquareScore(counts, p)).toBeLessThan(4);
  expect(accepted / 10_000).toBeCloseTo(0.5, 1);
});
