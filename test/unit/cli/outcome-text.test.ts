import { expect, it } from 'vitest';
import { describeChoice, describeGain, describeNoDraft } from '../../../src/cli/outcome-text.js';
import { NO_TIME } from '../../../src/requests/timing.js';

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

it('gives the tokens a pass, and the gain where the server estimated one', () => {
  const timing = { ...NO_TIME, targetPassMs: 800, draftPassMs: 200 };
  const drafted = { stats: { rounds: 10, drafted: 50, accepted: 21 }, timing };
  expect(describeGain([{ ...drafted, plainMs: 2400 }])).toBe(
    '3.1 tokens a pass, about 2.4 times the speed of plain decoding',
  );
  expect(describeGain([drafted])).toBe('3.1 tokens a pass');
});

it('gives the commonest reason for not drafting, unless few rounds had no draft', () => {
  const roundsWithoutDraft = { late: 2, busy: 5 };
  expect(describeNoDraft([{ ...outcome(10), roundsWithoutDraft }])).toBe('the batch had no rows to spare');
  expect(describeNoDraft([{ ...outcome(100), roundsWithoutDraft }])).toBeUndefined();
});
