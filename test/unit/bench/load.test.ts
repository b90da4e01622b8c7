import { expect, it } from 'vitest';
import { play } from '../../../src/bench/load/soak.js';
import { wavesOf } from '../../../src/bench/load/streams.js';
import { range } from '../../support/random.js';

it('runs every prompt once at each number of streams, with the sizes spread over the run', () => {
  const waves = wavesOf(8, [1, 4]);
  const covered = (wanted) =>
    waves.flatMap(({ from, size }) => (size === wanted ? range(size).map((at) => from + at) : []));
  expect([covered(1), covered(4)]).toEqual([range(8), range(8)]);
  expect(waves.map(({ size }) => size)).toEqual([1, 1, 4, 1, 1, 1, 1, 4, 1, 1]);
});

it.each([
  ['completed', [[1], [2, 3]]],
  ['lost', [[1, 2]]],
  ['doubled', [[1], [1, 2, 3]]],
  ['doubled', [[1, 2, 3], [3]]],
])('counts a stream as %s if it gives %j', async (outcome, chunks) => {
  const client = { stream: () => chunks.map((tokens) => ({ tokens })) };
  expect(await play(client, {}, [1, 2, 3], 1)).toBe(outcome);
});
