import { afterEach, expect, it, vi } from 'vitest';
import { EMPTY_TREE } from '../../../src/decoding/token-tree.js';
import { SequenceInspection, workFault } from '../../../src/target-worker/channel/inspection.js';

const pass = (startMs, endMs) => ({ kind: 'draft', startMs, endMs, note: '' });
afterEach(() => vi.useRealTimers());

it("puts a drafter's work on the target's clock by its quickest message, and afresh for the next drafter", () => {
  vi.useFakeTimers({ toFake: ['performance'] });
  const inspection = new SequenceInspection();
  const hearAt = (ms, sentMs, activity) => {
    vi.advanceTimersByTime(ms - inspection.recorder.nowMs);
    inspection.addDrafterWork({ sentMs, activities: [activity] });
    return inspection.take(EMPTY_TREE).drafter;
  };
  expect(hearAt(20, 5010, pass(5000, 5010))).toEqual([pass(10, 20)]);
  // This one lay in the inbox for 30 ms.
  expect(hearAt(70, 5030, pass(5015, 5030))).toEqual([pass(25, 40)]);
  inspection.resetDrafter();
  expect(hearAt(9000, 4, pass(1, 4))).toEqual([pass(8997, 9000)]);
});

it('refuses work that is too long or not finite', () => {
  expect(workFault({ sentMs: 1, activities: [pass(0, 1)] })).toBeUndefined();
  expect(workFault({ sentMs: 1, activities: new Array(257).fill(pass(0, 1)) })).toMatch(/the limit is 256/);
  expect(workFault({ sentMs: 1, activities: [pass(0, Number.NaN)] })).toMatch(/malformed/);
});
