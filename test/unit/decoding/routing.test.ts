import { expect, it } from 'vitest';
import { fitRegressor, predict } from '../../../src/decoding/routing/regressor.js';
import { bestThreshold, oracle, over, replay } from '../../../src/decoding/routing/replay.js';
import { range, seeded } from '../../support/random.js';

const position = (eagle, block, entropy = 0) => ({ tokens: { eagle, block }, entropy });
const costs = { roundMs: { eagle: 20, block: 10 }, switchMs: 5 };

it('replays a routing from round to round, and charges for each switch', () => {
  const text = [position(3, 1), position(9, 9), position(9, 9), position(1, 2), position(9, 9), position(1, 1)];
  // The eagle for 3, the block for 2, and at a tie the quicker block for 1.
  expect(replay([text], oracle(costs), costs)).toEqual({ tau: 2, tokensPerSecond: 6000 / 45, blockShare: 2 / 3 });
});

it('finds the threshold that parts the rounds, or leaves one drafter alone', () => {
  const random = seeded(1);
  const entropies = range(2000).map(() => 4 * random());
  const best = (tokensAt) =>
    bestThreshold([entropies.map((entropy) => position(...tokensAt(entropy), entropy))], ({ entropy }) => entropy, {
      roundMs: { eagle: 11, block: 10 },
      switchMs: 0,
    });
  expect(best((entropy) => (entropy > 3 ? [4, 1] : [1, 4]))).toBeCloseTo(3, 0.5);
  expect(
    over(
      0,
      best(() => [4, 1]),
    ),
  ).toBe('eagle');
  expect(
    over(
      99,
      best(() => [1, 1]),
    ),
  ).toBe('block');
});

it('learns a function that no line fits', () => {
  const random = seeded(2);
  const examples = range(3000).map(() => {
    const features = Float32Array.from(range(8), () => random() - 0.5);
    return { features, value: 4 * Math.abs(features[0]) - 1 };
  });
  const regressor = fitRegressor(examples.slice(0, 2000), examples.slice(2000, 2500), random);
  const heldOut = examples.slice(2500);
  const squared = (guess) => heldOut.reduce((sum, { features, value }) => sum + (guess(features) - value) ** 2, 0);
  expect(squared((features) => predict(regressor, features))).toBeLessThan(0.3 * squared(() => 0));
});
