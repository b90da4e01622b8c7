import fc from 'fast-check';
import { expect, it } from 'vitest';
import { parseDevice } from '../../../src/model/device.js';
import { readArchitecture } from '../../../src/model/families/index.js';
import { SILENT } from '../../../src/model/settings.js';
import { loadRunner } from '../../../src/runner/runner.js';
import { ShardLeader } from '../../../src/sharding/leader.js';
import { checkShardCount } from '../../../src/sharding/megatron.js';
import {
  editJson,
  FAMILIES,
  largestDifference,
  loadModel,
  randomLlama,
  SAME_BITS,
  sourceOf,
  specOf,
  TINY_VOCAB,
  tiny,
} from '../../support/checkpoints.js';
import { until } from '../../support/processes.js';
import { randomTokens } from '../../support/random.js';
import { batches, checkTrees } from '../../support/trees.js';

const sharded = (folder, shards, more = {}) => loadRunner(specOf(folder, { shards, ...more }), SILENT);

async function checkShards(runner, tolerance, reference) {
  const property = fc.asyncProperty(batches(fc.integer({ min: 1, max: 40 })), (cases) =>
    checkTrees(runner.model, cases, tolerance, reference),
  );
  await fc.assert(property, { numRuns: 5 });
}

it.each(FAMILIES)("gives the whole model's logits for trees and batches of %s in shards", async (family) => {
  // The stored Mistral has a single key head.
  const folder = family === 'mistral' ? randomLlama({ heads: 4, kvHeads: 2 }) : tiny(family);
  if (family === 'mistral') editJson(folder, 'config.json', { model_type: family, sliding_window: 8 });
  const { kvHeads } = readArchitecture(sourceOf(folder));
  expect(kvHeads).toBeGreaterThan(1);
  const runner = await sharded(folder, kvHeads);
  await checkShards(runner, 5e-4, await loadModel(folder));
  runner.release();
});

it('shards a portable graph', async () => {
  const folder = tiny('llama');
  const runner = await sharded(folder, 2, { device: parseDevice('cpu', true) });
  await checkShards(runner, 5e-4, await loadModel(folder));
  runner.release();
});

it.runIf(SAME_BITS).each(['f16', 'q8', 'q4'])(
  'in %s rounds as the whole does, and gives a token the same bits anywhere',
  async (precision) => {
    const folder = randomLlama({ hidden: 192, heads: 6, kvHeads: 3, vocab: 301 });
    const [runner, text] = [await sharded(folder, 3, { precision }), randomTokens(12, TINY_VOCAB, 1)];
    const rows = [];
    for (const model of [runner.model, await loadModel(folder, precision), await loadModel(folder)])
      rows.push((await model.read(text, 1)).logits[0][0]);
    expect(largestDifference(rows[0], rows[2])).toBeLessThan(2 * largestDifference(rows[1], rows[2]));
    await checkShards(runner, precision === 'f16' ? 0.02 : 0);
    runner.release();
  },
);

it('gives each shard only its slice of the weights and the cache, and makes two all-reduces a layer', async () => {
  const folder = randomLlama({ hidden: 128 });
  const [{ model, leader, release }, whole] = [await sharded(folder, 2), await loadModel(folder)];
  const [ours, theirs] = [model.newSequence(), whole.newSequence()];
  let sums = 0;
  leader.allReduce = (values) => ++sums && ShardLeader.prototype.allReduce.call(leader, values);
  await model.pass([ours.append([1, 2, 3], 1).takeInput()]);
  await whole.pass([theirs.append([1, 2, 3], 1).takeInput()]);
  expect(sums, 'and one for the embeddings').toBe(2 * model.architecture.layers.length + 1);
  await until(() => leader.reports[0]?.cacheBytes > 0);
  expect([model.caches.bytes, leader.reports[0].cacheBytes]).toEqual([whole.caches.bytes / 2, whole.caches.bytes / 2]);
  for (const bytes of [model.weights.manifest.bytes, leader.reports[0].weightBytes])
    expect(bytes).toBeLessThan(0.52 * whole.weights.manifest.bytes);
  ours.free();
  await until(() => leader.reports[0]?.cacheBytes === 0);
  release();
});

it('names the counts that fit', () => {
  expect(() => checkShardCount({ kvHeads: 12, mlpSize: 3072 }, 5, '--tensor-parallel', 'gpt2')).toThrow(
    /5 does not fit gpt2.* 1, 2, 3, 4, 6, 12$/,
  );
  expect(() => checkShardCount({ kvHeads: 6, mlpSize: 32 }, 3, '--tensor-parallel', 'other')).toThrow(/ 1, 2$/);
});
