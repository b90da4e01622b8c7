import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { filterCutoff } from '../../../src/decoding/filters.js';
import { klDivergence, logprobsOf } from '../../../src/decoding/logprobs.js';
import { gumbel, noiseKey } from '../../../src/decoding/noise.js';
import { penalise } from '../../../src/decoding/penalties.js';
import { NEUTRAL_SAMPLING, rank, sample } from '../../../src/decoding/sampler.js';
import { chiSquareScore, range, seeded, softmax } from '../../support/random.js';

const historyOf = (length) => ({ tokens: { length }, promptLength: 1, path: [] });

function logitsOf(size, seed, spread = 8) {
  const random = seeded(seed);
  return Float32Array.from(range(size), () => spread * random() - 100);
}

/** The filtered distribution, by sorting. */
function distribution(logits, { temperature, topK, topP, minP }) {
  const p = softmax(logits, temperature);
  let kept = range(p.length).sort((a, b) => p[b] - p[a]);
  kept = kept.filter((token) => p[token] >= minP * p[kept[0]]).slice(0, topK || Infinity);
  const mass = (tokens) => tokens.reduce((sum, token) => sum + p[token], 0);
  const whole = mass(kept);
  if (topP < 1) kept = kept.filter((_, place) => mass(kept.slice(0, place)) < topP * whole);
  return p.map((value, token) => (kept.includes(token) ? value / mass(kept) : 0));
}

function tally(size, draws, draw) {
  const counts = new Array(size).fill(0);
  for (let index = 0; index < draws; index++) counts[draw(index)]++;
  return counts;
}

describe('seed-keyed sampling', () => {
  const logits = logitsOf(100, 1);

  it.each([
    {},
    { temperature: 0.7 },
    { temperature: 3 },
    { topK: 7 },
    { topP: 0.8 },
    { minP: 0.2 },
    { topK: 20, topP: 0.7, minP: 0.05 },
  ])("draws from the target's distribution with %j", (options) => {
    const sampling = { ...NEUTRAL_SAMPLING, ...options };
    const overSeeds = tally(100, 40_000, (seed) => sample(logits, { ...sampling, seed }, historyOf(3)));
    const overPositions = tally(100, 40_000, (position) => sample(logits, sampling, historyOf(position + 1)));
    for (const counts of [overSeeds, overPositions])
      expect(chiSquareScore(counts, distribution(logits, sampling))).toBeLessThan(4);
  });

  it('would be caught by that test if the temperature were 5% off', () => {
    const counts = tally(100, 40_000, (seed) =>
      sample(logits, { ...NEUTRAL_SAMPLING, seed, temperature: 1.05 }, historyOf(3)),
    );
    expect(chiSquareScore(counts, softmax(logits))).toBeGreaterThan(4);
  });

  it.each([
    ['positions', (seed) => [{ seed }, 8]],
    ['seeds', (seed) => [{ seed: seed + 1 }, 7]],
    ['seeds that differ above 32 bits', (seed) => [{ seed: seed + 2 ** 32 }, 7]],
    ['choices', (seed) => [{ seed, choice: 1 }, 7]],
  ])('is independent between neighbouring %s', (_, neighbour) => {
    const few = logitsOf(6, 2, 2);
    const counts = tally(36, 40_000, (index) => {
      const [options, position] = neighbour(2 * index);
      const first = sample(few, { ...NEUTRAL_SAMPLING, seed: 2 * index }, historyOf(7));
      return 6 * first + sample(few, { ...NEUTRAL_SAMPLING, ...options }, historyOf(position));
    });
    const p = softmax(few);
    expect(
      chiSquareScore(
        counts,
        p.flatMap((a) => p.map((b) => a * b)),
      ),
    ).toBeLessThan(4);
  });

  it('ranks as adding the noise to every logit would, for all that it skips', () => {
    fc.assert(
      fc.property(
        fc.maxSafeInteger(),
        fc.integer({ min: 1, max: 2000 }),
        fc.constantFrom(0.1, 0.7, 5),
        (seed, size, temperature) => {
          const row = logitsOf(size, Math.abs(seed) % 1e6, 20);
          const noised = range(size).map((token) => row[token] + temperature * gumbel(noiseKey(seed, 0, 9), token));
          const best = range(size).sort((a, b) => noised[b] - noised[a]);
          expect(rank(row, { ...NEUTRAL_SAMPLING, seed, temperature }, historyOf(9), 5).tokens).toEqual(
            best.slice(0, 5),
          );
        },
      ),
    );
  });

  it('keeps the text of a seed from release to release', () => {
    const flat = new Float32Array(50_000);
    expect(
      [1, -1, 2 ** 53 - 1].map((seed) => sample(flat, { ...NEUTRAL_SAMPLING, seed }, historyOf(5))),
    ).toMatchInlineSnapshot(`
      [
        16803,
        31249,
        22000,
      ]
    `);
  });

  it('takes the lowest of tied tokens when greedy', () => {
    expect(sample(Float32Array.of(1, 4, 4), { ...NEUTRAL_SAMPLING, temperature: 0 }, historyOf(1))).toBe(1);
  });
});

it('filters the tokens that sorting would', () => {
  const filters = fc.record({
    temperature: fc.constantFrom(0.05, 0.7, 2),
    topK: fc.constantFrom(0, 1, 40, 300, 5000),
    topP: fc.constantFrom(1, 1e-9, 0.3, 0.9),
    minP: fc.constantFrom(0, 0.01, 1),
  });
  fc.assert(
    fc.property(fc.nat(1e6), filters, (seed, options) => {
      const logits = logitsOf(400, seed);
      const cutoff = filterCutoff(logits, options);
      expect([...logits].map((logit) => logit >= cutoff)).toEqual(distribution(logits, options).map((p) => p > 0));
    }),
  );
});

describe('penalties', () => {
  const logits = Float32Array.of(2, -2, 4, 1);
  const history = { tokens: [0, 1, 2], promptLength: 2, path: [2, 1] };
  const after = (options) => [...penalise(logits, { ...NEUTRAL_SAMPLING, ...options }, history)];

  it('count the prompt for repetition, and the path as output', () => {
    expect(after({ repetitionPenalty: 2 })).toEqual([1, -4, 2, 1]);
    expect(after({ presencePenalty: 0.5 })).toEqual([2, -2.5, 3.5, 1]);
    expect(after({ frequencyPenalty: 0.5 })).toEqual([2, -2.5, 3, 1]);
    expect([...logits]).toEqual([2, -2, 4, 1]);
  });

  it('come after the bias', () => {
    expect(after({ logitBias: { 1: 6, 3: -1 }, repetitionPenalty: 2 })).toEqual([1, 2, 2, 0]);
  });

  it('bar end tokens until the minimum length', () => {
    expect(after({ minTokens: 4, endTokens: [3] })[3]).toBe(-Infinity);
    expect(after({ minTokens: 3, endTokens: [3] })[3]).toBe(1);
  });
});

it('gives log-probabilities and KL divergence as worked by hand', () => {
  const row = (...p) => Float32Array.from(p, (value) => Math.log(value) - 100);
  const { logprob, top } = logprobsOf(row(0.1, 0.6, 0.3), 0, 2);
  expect(logprob).toBeCloseTo(Math.log(0.1), 4);
  expect(top.map(({ token, logprob }) => [token, Math.exp(logprob).toFixed(3)])).toEqual([
    [1, '0.600'],
    [2, '0.300'],
  ]);
  expect(klDivergence(row(0.5, 0.5), row(0.9, 0.1))).toBeCloseTo(0.5108, 3);
});
