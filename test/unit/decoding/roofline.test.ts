import { expect, it } from 'vitest';
import { bytesOf, flopsOf, rooflineMs } from '../../../src/decoding/roofline.js';
import { latencyModelOf } from '../../../src/runtime/cost-models.js';
import { range } from '../../support/random.js';

const gpt2 = { layers: 12, hiddenSize: 768, heads: 12, mlpSize: 3072, vocabSize: 50257 };
const workload = { ...gpt2, queries: 768, keys: 768, gated: false, bytesPerWeight: 4 };
const MATRIX_WEIGHTS = 123_532_032;

it("counts GPT-2's arithmetic and traffic, and a gated MLP's third matrix", () => {
  expect(flopsOf(workload, 3, 97)).toBe(3 * (2 * MATRIX_WEIGHTS + 12 * 4 * 100 * 768));
  expect(flopsOf({ ...workload, gated: true }, 1, 0) - flopsOf(workload, 1, 0)).toBe(2 * 12 * 768 * 3072);
  expect(bytesOf(workload, 0, 100)).toBe(4 * (MATRIX_WEIGHTS + 12 * 2 * 768 * 100));
});

it('is flat while memory binds, and rises with the rows once arithmetic does', () => {
  const ms = (rows) => rooflineMs(workload, { flopsPerMs: 1e8, bytesPerMs: 2e7 }, rows, 0);
  expect(ms(4) / ms(1)).toBeCloseTo(1, 1);
  expect(ms(40) / ms(20)).toBeCloseTo(2, 1);
});

const architecture = { ...gpt2, kvHeads: 12, headSize: 64, layers: range(12).map(() => ({ up: ['fc'] })) };
const modelOf = (costModel, measured) =>
  latencyModelOf({ costModel, precision: 'f32', threads: 2 }, architecture, measured);
const at = (model, rows) => model.shareMs({ rows, context: 0 }, 1);
const ROWS = [1, 4, 8, 16];
const profileOf = (ms) => ({ passMs: ROWS.map((rows) => [rows, ms(rows)]), contextMs: ROWS.map((rows) => [rows, 0]) });
const bare = (rows) =>
  at(
    modelOf(
      'ema',
      profileOf(() => 1),
    ),
    rows,
  );

it.each([
  ['static', true, false],
  ['ema', false, true],
  ['combined', true, true],
])('%s: fitted to the calibration %s, follows the passes %s', (name, fitted, follows) => {
  const calibration = (rows) => 7 + 3 * bare(rows);
  const model = modelOf(name, profileOf(calibration));
  const first = ROWS.map(fitted ? calibration : bare);
  expect(ROWS.map((rows) => at(model, rows))).toEqual(first.map((ms) => expect.closeTo(ms)));
  for (const _pass of range(80)) model.observe([{ rows: 4, context: 0 }], 1.5 * first[1]);
  expect(at(model, 16) / first[3]).toBeCloseTo(follows ? 1.5 : 1, 1);
});
