import { describe, expect, it } from 'vitest';
import { arc } from '../../../src/decoding/acceptance/arc.js';
import { pruneByMass } from '../../../src/decoding/acceptance/arc-pruning.js';
import { draw, truncated } from '../../../src/decoding/acceptance/draws.js';
import { mars } from '../../../src/decoding/acceptance/mars.js';
import { acceptOrResample, rejection } from '../../../src/decoding/acceptance/rejection.js';
import {
  boundOf,
  CLOSED_SCALE,
  coverageOf,
  fitConstants,
  fitToAccepted,
  isClosed,
  ShiftBound,
  toleranceOf,
} from '../../../src/decoding/acceptance/shift-bound.js';
import { entropyOf, jsDivergence } from '../../../src/decoding/logprobs.js';
import { uniforms } from '../../../src/decoding/noise.js';
import { PathMap } from '../../../src/decoding/path-map.js';
import { NEUTRAL_SAMPLING, sample } from '../../../src/decoding/sampler.js';
import { pathsOf } from '../../../src/decoding/token-tree.js';
import { chiSquareScore, range, seeded, softmax } from '../../support/random.js';

const history = { tokens: [9], promptLength: 1, path: [] };
const GREEDY = { ...NEUTRAL_SAMPLING, temperature: 0 };
const placeOf = (logits, children) => ({ logits: Float32Array.from(logits), history, children });

describe('multi-candidate sampling', () => {
  const [P, Q, TRIALS] = [[0.1, 0.5, 0.4], [0.6, 0.3, 0.1], 40_000];

  function trials(drawsOf, replacement) {
    const counts = [0, 0, 0];
    let accepted = 0;
    for (const seed of range(TRIALS)) {
      const [draft, verify] = ['draft', 'verify'].map((purpose) => uniforms({ seed, choice: 0 }, 3, purpose));
      const drawn = drawsOf(draft);
      const token = acceptOrResample(
        Float64Array.from(P),
        { support: [0, 1, 2], weights: Q, drawn },
        replacement,
        verify,
      );
      counts[token]++;
      if (drawn.includes(token)) accepted++;
    }
    return { bias: chiSquareScore(counts, P), acceptance: accepted / TRIALS };
  }

  it.each([
    [1, false, 0.5],
    [2, true, 0.7],
    [2, false, 0.825],
    [5, false, 1],
  ])('gives p with %i candidates and replacement %s, and accepts %d of the time', (count, replacement, rate) => {
    const { bias, acceptance } = trials((uniform) => draw(Q, count, replacement, uniform), replacement);
    expect(bias).toBeLessThan(4);
    expect(Math.abs(acceptance - rate)).toBeLessThan(0.008);
  });

  it('beats matching a sample of p against two draws, which accepts 0.415 of the time', () => {
    const logits = Float32Array.from(P, Math.log);
    const hits = range(TRIALS).filter((seed) => {
      const sampling = { ...NEUTRAL_SAMPLING, seed };
      const { token } = rejection({ sampling }).choose({ logits, history, children: [] });
      return draw(Q, 2, true, uniforms(sampling, 1, 'draft')).includes(token);
    });
    expect(Math.abs(hits.length / TRIALS - 0.415)).toBeLessThan(0.008);
  });

  it.each([
    ['the best tokens', () => [0, 1]],
    ['sorted', (uniform) => draw(Q, 2, false, uniform).sort()],
  ])('would be biased if the candidates were %s, and this test would see it', (_, drawsOf) => {
    expect(trials(drawsOf, false).bias).toBeGreaterThan(20);
  });

  it("gives the filtered, penalised target when q is cut short and lacks some of the target's tokens", () => {
    const random = seeded(4);
    const target = Float32Array.from(range(400), () => 6 * random());
    const drafter = target.map((logit) => logit + 3 * random());
    const settings = { ...NEUTRAL_SAMPLING, temperature: 1.5, topK: 200, logitBias: { 7: 5 } };
    const biased = [...target].map((logit, token) => logit + (token === 7 ? 5 : 0));
    const cutoff = biased.toSorted((a, b) => b - a)[199];
    const q = truncated(drafter, settings, history);
    expect(q.support).toHaveLength(128);
    const counts = biased.map(() => 0);
    for (const seed of range(10_000)) {
      const sampling = { ...settings, seed };
      const draws = { ...q, drawn: draw(q.weights, 3, false, uniforms(sampling, 1, 'draft')) };
      counts[rejection({ sampling }).choose({ logits: target, history, children: [], draws }).token]++;
    }
    const p = softmax(
      biased.map((logit) => (logit >= cutoff ? logit : -Infinity)),
      1.5,
    );
    expect(chiSquareScore(counts, p)).toBeLessThan(4);
  });
});

describe('MARS', () => {
  /** The last logit makes the mean 0. */
  const centred = (...logits) => [...logits, -logits.reduce((a, b) => a + b)];
  const choose = (logits, children, threshold, sampling = GREEDY) =>
    mars({ sampling, threshold }).choose(placeOf(logits, children));

  it.each([0, -100, 40])('takes a near runner-up and nothing else, with %i added to every logit', (shift) => {
    const moved = (...logits) => centred(...logits).map((logit) => logit + shift);
    expect(choose(moved(10, 9.11), [1])).toEqual({ token: 1, relaxed: true });
    expect(choose(moved(10, 8.99), [1])).toEqual({ token: 0 });
    expect(choose(moved(10, 7.28), [1])).toEqual({ token: 0 });
    expect(choose(moved(10, 9.99, 9.98), [2])).toEqual({ token: 0 });
    expect(choose(moved(10, 9.11), [1, 0])).toEqual({ token: 0 });
  });

  it('is strict at a threshold of 1, even for a tie, and at any temperature', () => {
    expect(choose(centred(10, 10), [1], 1)).toEqual({ token: 0 });
    for (const seed of range(50)) {
      const [logits, sampling] = [centred(3, 2.9, 2.8), { ...NEUTRAL_SAMPLING, seed }];
      const own = sample(Float32Array.from(logits), sampling, history);
      expect(choose(logits, [(own + 1) % 3, (own + 2) % 3], 1, sampling)).toEqual({ token: own });
    }
  });

  it('never changes whether the text ends', () => {
    for (const end of [0, 1])
      expect(choose(centred(10, 9.9), [1], 0.9, { ...GREEDY, endTokens: [end] })).toEqual({ token: 0 });
  });
});

describe('ARC-Decode', () => {
  const constants = { whitening: [2], embeddingScale: 0.1, marginScale: 1, quantile: 0.5 };
  const bound = new ShiftBound(constants, (token) => Float32Array.of([0, 0.5, 9, 9][token]));
  const choose = (logits, children, threshold, sampling = GREEDY) =>
    arc({ sampling, threshold }, bound).choose(placeOf(logits, children));

  it('accepts a token whose embedding or whose logit is near enough, and the safest of several', () => {
    // The budget is 0.7 × 0.5. Token 1's bound is 0.1 × (2 × 0.5)², and the others' are their margins squared.
    expect(choose([5, 0, 0, 0], [1])).toEqual({ token: 1, relaxed: true });
    expect(choose([5, 0, 4.5, 0], [2])).toEqual({ token: 2, relaxed: true });
    expect(choose([5, 0, 4.4, 0], [2])).toEqual({ token: 0 });
    expect(choose([5, 0, 4.5, 4.9], [2, 1, 3]).token).toBe(3);
    expect(choose([5, 0, 0, 0], [1], 0.85)).toEqual({ token: 0 });
    expect(choose([5, 5, 5, 5], [1, 2], 1)).toEqual({ token: 0 });
  });

  it('accepts no token that a filter has ruled out', () => {
    expect(choose([5, 0, 0, 0], [1], 0.3, { ...NEUTRAL_SAMPLING, topK: 1 })).toEqual({ token: 0 });
  });

  it('fits each bound to hold for 95% of the pairs, and allows no tolerance that every shift meets', () => {
    const random = seeded(2);
    const pairs = range(200).map(() => ({ shift: 0.69 * random(), distance: 1 + random(), margin: 3 * random() }));
    const fitted = fitConstants(pairs, []);
    const holding = (scales) => pairs.filter((pair) => pair.shift <= boundOf(scales, pair) * (1 + 1e-12)).length;
    expect(holding({ ...fitted, marginScale: Infinity })).toBe(190);
    expect(holding({ ...fitted, embeddingScale: Infinity })).toBe(190);
    expect(pairs.filter((pair) => boundOf(fitted, pair) <= fitted.quantile)).toHaveLength(190);
    expect([toleranceOf({ quantile: 2.5 }), toleranceOf({ quantile: 0.2 })]).toEqual([Math.LN2, 0.2]);
  });

  describe('fitted to the pairs that it accepts', () => {
    const paper = { whitening: [], embeddingScale: 1, marginScale: 1, quantile: 0.5 };
    const pairsOf = (seed, shiftOf, count = 1000) => {
      const random = seeded(seed);
      return range(count).map(() => {
        const pair = { distance: random(), margin: 3 * random() };
        return { ...pair, shift: shiftOf(pair, random()) };
      });
    };
    /** How many pairs the rule itself accepts, and the share of those whose shift is within the bound. */
    function outcome(fitted, pairs) {
      const accepted = pairs.filter(({ distance, margin }) => {
        const own = new ShiftBound({ ...fitted, whitening: [1] }, (token) => Float32Array.of(token * distance ** 0.5));
        return arc({ sampling: GREEDY }, own).choose(placeOf([margin, 0], [1])).relaxed;
      });
      return [accepted.length, accepted.filter((pair) => pair.shift <= boundOf(fitted, pair)).length / accepted.length];
    }

    it.each([
      ['embeddingScale', 'marginScale', ({ distance }, noise) => 0.69 * distance * noise],
      ['marginScale', 'embeddingScale', ({ margin }, noise) => 0.07 * margin ** 2 * noise],
    ])("holds on new pairs where the paper's fit does not, with only its %s", (_, useless, shiftOf) => {
      const [pairs, others] = [pairsOf(1, shiftOf), pairsOf(2, shiftOf)];
      const all = fitConstants(pairs, []);
      const fitted = fitToAccepted(all, pairs, 0.3);
      const [accepted, share] = outcome(fitted, others);
      expect([accepted > 200, share > 0.93, outcome(all, others)[1] < 0.93]).toEqual([true, true, true]);
      expect(coverageOf(fitted, others, 0.3)).toEqual({ accepted, held: Math.round(share * accepted) });
      expect(fitted[useless]).toBe(CLOSED_SCALE);
    });

    it('accepts only the likeliest token if nothing foretells the shift, or the pairs are too few', () => {
      const unrelated = pairsOf(1, (_, noise) => 0.69 * noise);
      const fitted = fitToAccepted(paper, unrelated, 0.3);
      const few = pairsOf(1, () => 0, 15);
      expect([isClosed(fitted), isClosed(fitToAccepted(paper, few, 0.3))]).toEqual([true, true]);
      expect(outcome(fitted, unrelated)[0]).toBe(0);
      expect(new ShiftBound({ ...fitted, whitening: [1] }, () => Float32Array.of(3)).of(7, 7, 0)).toBe(0);
    });
  });

  it('measures shifts and entropy as they are defined', () => {
    const logs = (...p) => Float32Array.from(p, Math.log);
    expect(jsDivergence(logs(0.5, 0.5), logs(0.9, 0.1))).toBeCloseTo(0.10175, 4);
    expect(jsDivergence(Float32Array.of(0, -900), Float32Array.of(-900, 0))).toBeCloseTo(Math.LN2);
    expect(entropyOf(logs(0.5, 0.25, 0.125, 0.125))).toBeCloseTo(1.75 * Math.LN2);
  });

  describe('pruning', () => {
    const tree = { tokens: [1, 2, 3, 4, 5, 6, 7], parents: [-1, -1, 0, 0, -1, 4, 1] };
    const pruned = (entropy, scores = [1, 0.7, 0.27, 0.5, 0.05, 0.02, 0.019, 0.001]) => {
      const notes = new PathMap();
      for (const [place, path] of pathsOf(tree).entries()) notes.set(path, { score: scores[place] });
      return pathsOf(pruneByMass(tree, notes, entropy))
        .slice(1)
        .map(String);
    };

    it("keeps 95% of each depth's mass, no orphan, and the best child of whatever stays", () => {
      expect(pruned(0)).toEqual(['1', '2', '1,3', '1,4', '2,7']);
    });

    it('drops more leaves when the target is unsure', () => {
      expect(pruned(0.6)).toEqual(['1', '2', '1,3', '2,7']);
    });

    it('leaves a tree without scores whole', () => {
      expect(pruned(0.6, [])).toHaveLength(7);
    });
  });
});
