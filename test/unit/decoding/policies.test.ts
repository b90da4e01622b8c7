import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { walk } from '../../../src/decoding/acceptance/rule.js';
import { CandidateTree, toTokenTree, totalScore } from '../../../src/decoding/candidate-tree.js';
import { eagle2 } from '../../../src/decoding/policies/eagle2.js';
import { TREE_POLICIES } from '../../../src/decoding/policies/index.js';
import { optTree } from '../../../src/decoding/policies/opt-tree.js';
import { salf } from '../../../src/decoding/policies/salf.js';
import { NEUTRAL_SAMPLING, sample } from '../../../src/decoding/sampler.js';
import { treeFault } from '../../../src/decoding/token-tree.js';
import { fastestSize } from '../../../src/decoding/tree-sizing.js';
import { range, seeded, softmax } from '../../support/random.js';

/** A language of three tokens, whose distribution depends on the whole path. */
const language = (seed) => (path) => {
  const random = seeded(path.reduce((hash, token) => (hash * 7 + token + 1) % 1e9, seed));
  return softmax(range(3).map(() => 4 * random()));
};

function grow(policy, next, budget, maxDepth = 64) {
  const tree = new CandidateTree(maxDepth);
  const growth = policy(tree, budget);
  const passes = [];
  for (let step = growth.next(); ; step = growth.next()) {
    if (step.done) return { nodes: step.value, passes, paths: step.value.map(({ path }) => path.join('')) };
    passes.push(step.value.length);
    for (const node of step.value)
      tree.expand(
        node,
        next(node.path).map((chance, token) => ({ token, chance })),
      );
  }
}

function bruteForce(next, size) {
  const below = (path, score) =>
    path.length === size
      ? []
      : next(path).flatMap((p, token) => [
          { path: [...path, token], score: score * p },
          ...below([...path, token], score * p),
        ]);
  return below([], 1)
    .sort((a, b) => b.score - a.score)
    .slice(0, size)
    .map(({ path }) => path.join(''));
}

it.each([
  ['OPT-Tree with δ = 0', optTree(0)],
  ['SALF with a threshold of 0', salf(0)],
  ['BASTION', TREE_POLICIES.bastion],
  ['EAGLE-2 with a beam as wide as the tree', eagle2(7, 7)],
])('%s gives the best tree that there is', (_, policy) => {
  fc.assert(
    fc.property(fc.nat(1e6), fc.integer({ min: 1, max: 7 }), (seed, size) => {
      expect(grow(policy, language(seed), { size }).paths).toEqual(bruteForce(language(seed), size));
    }),
    { numRuns: 40 },
  );
});

it.each(Object.entries(TREE_POLICIES))('%s gives a well-formed tree within its size and depth', (_, policy) => {
  fc.assert(
    fc.property(fc.nat(1e6), fc.integer({ min: 1, max: 20 }), fc.nat(5), (seed, size, maxDepth) => {
      const { nodes, passes } = grow(policy, language(seed), { size }, maxDepth);
      expect(treeFault(toTokenTree(nodes), 3)).toBeUndefined();
      expect(nodes.length).toBeLessThanOrEqual(size);
      expect(nodes.length > 0).toBe(maxDepth > 0);
      expect(nodes.every(({ path }) => path.length <= maxDepth)).toBe(true);
      expect(passes).not.toContain(0);
    }),
  );
});

it('follows only first guesses in a chain, and only the beam in EAGLE-2', () => {
  const next = () => [0.3, 0.6, 0.1];
  expect(grow(TREE_POLICIES.chain, next, { size: 3 }).paths).toEqual(['1', '11', '111']);
  expect(grow(eagle2(2, 4), next, { size: 8 }).passes).toEqual([1, 2, 2, 2]);
});

it('stops OPT-Tree and SALF when little is left to gain', () => {
  const halving = () => [0.5];
  // The layers add 0.5, 0.25 and 0.125; the batches hold 1, 0.5 and then 0.25.
  expect(grow(optTree(0.2), halving, { size: 20 }).passes).toHaveLength(3);
  expect(grow(salf(0.3), halving, { size: 20 }).passes).toHaveLength(2);
});

it('commits 1 + the sum of the scores on average, when the drafter has the distribution but not the noise', () => {
  const next = language(5);
  const { nodes } = grow(optTree(0), next, { size: 10 });
  const lengths = range(20_000).map((seed) => {
    const pick = (_, path) =>
      sample(
        Float32Array.from(next(path), Math.log),
        { ...NEUTRAL_SAMPLING, seed },
        { tokens: [0], promptLength: 1, path },
      );
    return walk(toTokenTree(nodes), { choose: (...place) => ({ token: pick(...place) }), ends: () => false }).tokens
      .length;
  });
  expect(lengths.reduce((a, b) => a + b) / lengths.length).toBeCloseTo(1 + totalScore(nodes), 1);
});

describe('sizing by cost', () => {
  it("reproduces BASTION's worked example", () => {
    const marginals = [
      [0.6, 0.3, 0.1],
      [0.7, 0.2, 0.1],
    ];
    const bastion = (budget) => grow(TREE_POLICIES.bastion, (path) => marginals[path.length], budget, 2);
    const { nodes } = bastion({ size: 5 });
    expect(range(5).map((size) => (1 + totalScore(nodes.slice(0, size + 1))).toFixed(2))).toEqual([
      '1.60',
      '2.02',
      '2.32',
      '2.53',
      '2.65',
    ]);
    // The example's cost is 10 + N.
    const prices = { verifyMs: range(9).map((size) => 7 + size), passMs: 0, blockMs: 3 };
    expect(bastion({ prices }).paths).toEqual(['0', '00', '1', '10']);
  });

  it('looks past a step in the cost, and down to no draft', () => {
    expect(fastestSize([0.9, 0.8, 0.7, 0.6], [10, 11, 17, 17, 17]).size).toBe(4);
    expect(fastestSize([0.2, 0.1], [10, 15, 20]).size).toBe(0);
  });

  const priced = (chance, passMs, verifyMs) =>
    grow(TREE_POLICIES.auto, () => [chance], { size: 1, prices: { verifyMs, passMs, chance, rate: 0.15 } }).passes
      .length;

  it('drafts for as long as a pass is worth its time', () => {
    const flat = new Array(17).fill(10);
    // A pass of 3 ms costs 0.45 tokens, and the nth brings 0.8ⁿ.
    expect(priced(0.8, 3, flat)).toBe(3);
    expect(priced(0.3, 3, flat)).toBe(1);
    expect(priced(0.99, 3, flat)).toBe(16);
  });

  it('drafts through a step in the cost if enough lies beyond it', () => {
    expect(priced(0.95, 1, [10, 10, 20, 20, 20, 20])).toBe(5);
    expect(priced(0.95, 1, [10, 10, 20])).toBe(1);
  });
});
