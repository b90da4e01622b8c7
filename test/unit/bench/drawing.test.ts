import { expect, it } from 'vitest';
import { mirrorText } from '../../../src/bench/mirror/drawing.js';

it("draws a mirror round with a letter for each of the target's stages, and the drafter's rollouts beneath", () => {
  const activity = (kind, startMs, endMs) => ({ kind, startMs, endMs });
  const typical = {
    startMs: 0,
    endMs: 90,
    target: [
      activity('prefix', 0, 40),
      activity('exit', 40, 45),
      activity('suffix', 45, 85),
      activity('commit', 85, 90),
    ],
    drafter: [activity('rollout', 50, 60), activity('rollout', 60, 70)],
  };
  const mirror = { hit: 1, late: 0, fallback: 0, reuse: { typical } };
  const text = mirrorText([{ name: 'self', precision: 'f32', mirror }]).join('\n');
  expect(text).toMatch(/\ntarget {2}\|P{40}E{5}S{40}C{5}\|\ndrafter \| {50}R{10}r{10} {20}\|\n +0 +90\.0 ms/);
});
