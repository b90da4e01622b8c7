import { expect, it } from 'vitest';
import { shareNodes } from '../../../src/target-worker/loop/node-shares.js';

const offers = [[0.99, 0.98, 0.97, 0.2], [0.5, 0.1], []];

it("gives a pass's free rows to the likeliest nodes, whichever sequence has them", () => {
  const freeRows = (count) => (nodes) => 100 + 100 * Math.max(0, nodes - count);
  expect([2, 4, 6].map((count) => shareNodes(offers, 3, freeRows(count)))).toEqual([
    [2, 0, 0],
    [3, 1, 0],
    [4, 2, 0],
  ]);
});

it('verifies no node when each costs as much as a sure token', () => {
  expect(shareNodes(offers, 3, (nodes) => 10 * (3 + nodes))).toEqual([0, 0, 0]);
});
