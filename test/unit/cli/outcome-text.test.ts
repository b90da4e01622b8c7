import { expect, it } from 'vitest';
import { describeChoice } from '../../../src/cli/outcome-text.js';

const outcome = (rounds, roundsByDrafter = {}) => ({ stats: { rounds }, roundsByDrafter });

it('names the drafters that the rounds used, the most used first', () => {
  expect(describeChoice([outcome(3, { self: 1 }), outcome(20, { self: 20 })])).toBe(
    'self for 21 rounds, no draft for 2',
  );
  expect(describeChoice([outcome(1)])).toBe('no draft for 1 round');
});

it('names no choice when there was no round', () => {
  expect(describeChoice([outcome(0)])).toBe('');
});
