import { expect, it } from 'vitest';
import { ExitBlend, kappaFor, packCandidates, unpackCandidates } from '../../../src/decoding/early-exit.js';
import { eagerRoundMs, fastestOverlap, mirrorRoundMs, serialRoundMs } from '../../../src/decoding/mirror-latency.js';
import { forecastVerdict } from '../../../src/decoding/outcomes.js';
import { PathMap } from '../../../src/decoding/path-map.js';
import { range } from '../../support/random.js';

const guesses = (chances) => Object.entries(chances).map(([token, chance]) => ({ token: Number(token), chance }));

it('ranks the ways in which verifying a tree may end', () => {
  const views = [{ 1: 0.6, 2: 0.4 }, { 3: 0.5, 4: 0.3 }, { 5: 0.9 }].map(guesses);
  const { outcomes } = forecastVerdict({ tokens: [1, 3], parents: [-1, 0] }, (place) => views[place]);
  expect(outcomes.map(({ path, chance }) => [path.join(), Number(chance.toFixed(6))])).toEqual([
    ['2', 0.4],
    ['1,3,5', 0.27],
    ['1,4', 0.18],
  ]);
});

it("shrinks κ with the batch as the paper's App. D.1 does", () => {
  expect([1, 8, 16, 32, 64, 128].map((batch) => kappaFor(8, batch))).toEqual([8, 8, 4, 2, 1, 1]);
});

it('sends log-probabilities in bf16', () => {
  const packed = packCandidates(guesses({ 7: Math.exp(-1), 9: 0.001, 11: 0 }));
  expect([...packed.logprobs.subarray(0, 2)]).toEqual([0x80, 0xbf]);
  expect(unpackCandidates(packed)).toEqual(guesses({ 7: Math.exp(-1), 9: expect.closeTo(0.001, 4), 11: 0 }));
});

it('comes to follow an exit that is right, and to ignore one that is wrong', () => {
  const [own, exit] = [guesses({ 1: 0.6, 2: 0.35 }), guesses({ 2: 0.7, 3: 0.2 })];
  const [right, wrong] = [2, 1].map((truth) => {
    const blend = new ExitBlend();
    for (const _ of range(200)) blend.observe(own, exit, truth);
    return Object.fromEntries(blend.blend(own, exit).map(({ token, chance }) => [token, chance]));
  });
  expect(right[2]).toBeGreaterThan(0.9);
  expect([wrong[1], wrong[3]]).toEqual([expect.closeTo(0.6), expect.closeTo(0.01)]);
});

it('hides drafting up to the suffix by Eq. 10, and up to the whole pass if it starts at once', () => {
  const at = (draftMs) =>
    [mirrorRoundMs, eagerRoundMs, serialRoundMs].map((model) =>
      model({ prefixMs: 10, exitMs: 1, suffixMs: 12, verdictMs: 2, draftMs }),
    );
  expect([at(5), at(20), at(30)]).toEqual([
    [25, 25, 29],
    [33, 25, 44],
    [43, 32, 54],
  ]);
  // A perfect drafter sets the pace as soon as its passes outlast the target's.
  expect(fastestOverlap(1, [30, 30, 30, 30, 30], 10)).toEqual({ size: 2, worth: 0.1 });
});

it('keeps what lies below the committed path', () => {
  const map = new PathMap().set([], 'root').set([1], 'a').set([1, 2], 'b').set([12], 'c');
  map.advance([1]);
  expect([[], [2], [1], [12]].map((path) => map.get(path))).toEqual(['a', 'b', undefined, undefined]);
});
