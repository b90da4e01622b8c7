import { expect, it } from 'vitest';
import { AcceptanceChance } from '../../../src/decoding/acceptance-chance.js';
import { packBlocks, unpackBlocks } from '../../../src/decoding/int8-blocks.js';
import { LatencyModel } from '../../../src/decoding/latency-model.js';
import { RunningMean } from '../../../src/decoding/running-mean.js';
import { range, seeded, softmax } from '../../support/random.js';

const profile = {
  passMs: [
    [1, 10],
    [2, 11],
    [6, 19],
  ],
  contextMs: [
    [1, 0.01],
    [3, 0.03],
  ],
  prefillRowMs: 1,
};

it('predicts a pass from its rows, its context and its batch', () => {
  const model = new LatencyModel(profile);
  expect(model.shareMs({ rows: 4, context: 0 }, 1)).toBeCloseTo(15);
  expect(model.shareMs({ rows: 2, context: 100 }, 1)).toBeCloseTo(11 + 2);
  expect(model.shareMs({ rows: 2, context: 100 }, 4)).toBeCloseTo(23 / 4 + 2);
});

it('follows a machine whose memory and arithmetic drift apart', () => {
  const model = new LatencyModel(profile);
  for (let pass = 0; pass < 300; pass++) {
    model.observe([{ rows: 1, context: 0 }], 20);
    model.observe([{ rows: 6, context: 0 }], 24.5);
  }
  expect(model.shareMs({ rows: 4, context: 0 }, 1)).toBeCloseTo(22.5, 1);
});

it('shrugs off one stalled pass', () => {
  const model = new LatencyModel(profile);
  model.observe([{ rows: 1, context: 0 }], 5000);
  expect(model.shareMs({ rows: 1, context: 0 }, 1)).toBeLessThan(12);
});

it('lets an unobserved mean drift back to its prior', () => {
  let now = 0;
  const mean = new RunningMean(1, 0.5, () => now);
  mean.observe(0);
  expect(mean.value).toBe(0.5);
  now = 200_000;
  expect(mean.value).toBeCloseTo(1, 2);
});

it.each([
  { sharpness: 0.7, doubt: 0.3, rest: 1 },
  { sharpness: 10, doubt: 0, rest: 0.1 },
])('fits the chances of a drafter with %j', ({ sharpness, doubt, rest }) => {
  const random = seeded(3);
  const fit = new AcceptanceChance({ sharpness: 3, doubt: 0.1, unranked: 0.3 });
  const errors = range(8000).map(() => {
    const scores = range(4)
      .map(() => (-4 * random()) / sharpness)
      .sort((a, b) => b - a);
    const noises = scores.map(() => 6 * random());
    const logits = scores.map((score, at) => sharpness * score - doubt * noises[at]);
    const truth = softmax([...logits, sharpness * scores[3] + Math.log(4 * rest)]).slice(0, 4);
    let left = random();
    const right = truth.findIndex((p) => {
      left -= p;
      return left < 0;
    });
    fit.observe({ scores, noises }, right);
    return Math.abs(fit.chances({ scores, noises })[0] - truth[0]);
  });
  const mean = (some) => some.reduce((a, b) => a + b) / some.length;
  expect([mean(errors.slice(0, 20)) > 0.1, mean(errors.slice(-4000)) < 0.05]).toEqual([true, true]);
});

it("quantises features to within half a step of each block's own scale", () => {
  const random = seeded(1);
  const parts = [
    Float32Array.from(range(40), (index) => (index < 32 ? 1000 : 1) * (2 * random() - 1)),
    new Float32Array(5),
  ];
  const restored = [new Float32Array(40), new Float32Array(5).fill(7)];
  unpackBlocks(packBlocks(parts), restored);
  for (const [index, value] of parts[0].entries())
    expect(Math.abs(restored[0][index] - value)).toBeLessThan((index < 32 ? 1000 : 1) / 254);
  expect(restored[1]).toEqual(parts[1]);
  expect(() => unpackBlocks(packBlocks(parts), restored.slice(1))).toThrow('size');
});
