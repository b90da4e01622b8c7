import fc from 'fast-check';
import { expect, it } from 'vitest';
import {
  ENGINE,
  FAMILIES,
  largestDifference,
  loadModel,
  randomLlama,
  SAME_BITS,
  TINY_VOCAB,
  tiny,
} from '../../support/checkpoints.js';
import { randomTokens, range } from '../../support/random.js';
import { batches, checkTrees } from '../../support/trees.js';

/** In f32, only the native engine promises the same bits in any pass. */
const F32_TOLERANCE = ENGINE === 'native' ? 0 : 2e-4;

it.each(FAMILIES)('verifies trees of several %s sequences in one pass', async (family) => {
  const model = await loadModel(tiny(family), 'f32', { threads: 2 });
  await fc.assert(
    fc.asyncProperty(batches(fc.integer({ min: 1, max: 40 })), (cases) => checkTrees(model, cases, F32_TOLERANCE)),
    { numRuns: 12 },
  );
});

it.runIf(SAME_BITS).each([
  ['q8', { hidden: 128, heads: 2 }],
  ['q4', { hidden: 128, heads: 2 }],
  ['q8', { hidden: 256, heads: 2 }],
  ['q8', { hidden: 256, heads: 4, kvHeads: 2 }],
  ['q4', { hidden: 128, heads: 2, kvHeads: 1 }],
])('gives a token the same bits anywhere in %s, with %j', async (precision, shape) => {
  const model = await loadModel(randomLlama(shape), precision, { threads: 2 });
  const nearBlockEnds = fc.oneof(
    fc.integer({ min: 1, max: 70 }),
    fc.integer({ min: 105, max: 130 }),
    fc.integer({ min: 230, max: 270 }),
  );
  await fc.assert(
    fc.asyncProperty(batches(nearBlockEnds), (cases) => checkTrees(model, cases, 0)),
    { numRuns: 12 },
  );
});

it.runIf(SAME_BITS).each(['q8', 'q4'])('gives the same bits in %s in a pass of any length', async (precision) => {
  const model = await loadModel(randomLlama({ hidden: 128 }), precision);
  const tokens = randomTokens(270, TINY_VOCAB, 1);
  const [whole] = (await model.read(tokens)).logits;
  for (const [last, row] of whole.entries()) {
    expect(largestDifference((await model.read(tokens.slice(0, last + 1), 1)).logits[0][0], row), `${last}`).toBe(0);
  }
});

it('takes sixteen sequences of mixed length', async () => {
  const model = await loadModel(tiny('qwen3'), 'f32', { sequences: 16 });
  for (const count of [1, 2, 9, 16])
    await checkTrees(
      model,
      range(count).map((lane) => ({ length: 1 + 17 * lane, shape: [0, 0, 1] })),
      F32_TOLERANCE,
    );
});

it('computes only the logits that are asked for', async () => {
  const model = await loadModel(tiny('gpt2'));
  expect((await model.read([1, 2, 3], 0)).logits).toEqual([[]]);
  const [row] = (await model.read(randomTokens(50, TINY_VOCAB, 1), 1)).logits[0];
  expect(row.buffer.byteLength).toBe(4 * TINY_VOCAB);
});

it('stops at a cut for its hook, and goes on with what the hook leaves', async () => {
  const folder = tiny('llama');
  const [whole, cut] = [await loadModel(folder), await loadModel(folder, 'f32', { cuts: [1] })];
  const run = async (hook) => (await cut.pass([cut.newSequence().append([5, 6, 7], 1).takeInput()], hook)).logits[0][0];
  const seen = [];
  expect(await run(async ({ layer, residual }) => seen.push([layer, residual.length]))).toEqual(
    (await whole.read([5, 6, 7], 1)).logits[0][0],
  );
  expect(seen).toEqual([[1, 3 * 32]]);
  expect(await run(async ({ update }) => update.fill(0))).not.toEqual(await run());
});

it('forks a cache, after which the two go their own ways and give their memory back', async () => {
  const model = await loadModel(tiny('mistral'));
  const original = model.newSequence();
  await model.pass([original.append([1, 2, 3, 4]).takeInput()]);
  const fork = original.fork(2);
  const { logits } = await model.pass([fork.append([8], 1).takeInput(), original.append([5], 1).takeInput()]);
  expect(largestDifference(logits[0][0], (await model.read([1, 2, 8], 1)).logits[0][0])).toBeLessThan(1e-4);
  expect(largestDifference(logits[1][0], (await model.read([1, 2, 3, 4, 5], 1)).logits[0][0])).toBeLessThan(1e-4);
  expect(model.caches.bytes).toBeGreaterThan(0);
  for (const cache of [original, fork]) cache.free();
  expect(model.caches.bytes).toBe(0);
});

it("shares a prefix's whole pages with its forks, if the engine can, for as long as any of them lives", async () => {
  const model = await loadModel(tiny('llama'), 'q8');
  const text = randomTokens(100, TINY_VOCAB, 1);
  const original = model.newSequence();
  await model.pass([original.append(text).takeInput()]);
  const fork = original.fork(70);
  const heldSlots = () => model.caches.bytes / model.bytesPerToken;
  expect(heldSlots()).toBe(128 + (model.capabilities.sharesPrefixes ? 32 : 96));
  original.free();
  expect(heldSlots()).toBe(96);
  const [[row]] = (await model.pass([fork.append([8], 1).takeInput()])).logits;
  expect(largestDifference(row, (await model.read([...text.slice(0, 70), 8], 1)).logits[0][0])).toBeLessThan(1e-4);
});

it.runIf(ENGINE === 'native').each([
  ['llama', 'bf16'],
  ['mistral', 'f16'],
  ['gpt2', 'f32'],
])("keeps %s's weights in %s under f32, as its checkpoint has them", async (family, format) => {
  const { matrices } = (await loadModel(tiny(family))).weights.manifest;
  expect(new Set(Object.values(matrices).map((matrix) => matrix.format))).toEqual(new Set([format]));
});
