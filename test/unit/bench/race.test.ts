import { expect, it } from 'vitest';
import { race } from '../../../src/bench/race.js';
import { selfRepetition } from '../../../src/bench/self-repetition.js';
import { summarise } from '../../../src/bench/summary.js';
import { parseVariant } from '../../../src/bench/variant.js';

it("scores READER's example 8/3, and a text with no repeats 1", () => {
  expect(selfRepetition([1, 2, 3], [1, 2, 3, 4, 1, 2, 3, 4])).toBe(8 / 3);
  expect(selfRepetition([1], [2, 3, 4])).toBe(1);
});

it('interleaves contestants, and sets loops and changed texts apart in its figures', async () => {
  const turns = [];
  const texts = { 1: [1, 2, 3, 4, 5, 6, 7, 8, 9], 2: new Array(9).fill(3) };
  const contestant = (name, kind, result) => ({
    name,
    kind,
    precision: 'f32',
    concurrency: 1,
    run: async ([{ prompt }]) => {
      const [which] = prompt;
      if (texts[which]) turns.push(`${name}${which}`);
      return [{ tokens: texts[which], firstTokenMs: 5, ...result(which) }];
    },
  });
  const contestants = [
    contestant('a', 'plain', () => ({ rounds: 8, decodeMs: 80 })),
    contestant('b', 'ours', (which) =>
      which === 1 ? { rounds: 3, decodeMs: 70 } : { rounds: 1, decodeMs: 10, tokens: new Array(9).fill(2) },
    ),
  ];
  const prompts = [1, 2].map((which) => ({ category: `c${which}`, tokens: [which, which, which] }));
  const samples = await race(contestants, { prompts, temperatures: [0], count: 9, seed: 1 }, () => {});
  expect(turns).toEqual(['a1', 'b1', 'b2', 'a2']);
  const [{ overall, categories }] = summarise(contestants, samples);
  expect(overall[1]).toMatchObject({ tokensPerSecond: 200, speedUp: 2, tau: 4, loopingTexts: 1, changedTexts: 1 });
  expect(overall[1].speedUpWithoutLoops).toBeCloseTo(8 / 7);
  expect(categories.c2[1].speedUp).toBe(8);
});

it('refuses a variant with a bad value or an unknown option, by its place in the file', () => {
  expect(() => parseVariant({ 'tree-size': 99 }, 'file:2')).toThrow(/file:2: tree-size must be/);
  expect(() => parseVariant({ treeSize: 9 }, 'file:2')).toThrow(/"treeSize" is not one of/);
});
