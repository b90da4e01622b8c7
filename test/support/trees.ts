import fc from 'fast-check';
import { expect } from 'vitest';
import { largestDifference, TINY_VOCAB } from './checkpoints.js';
import { randomTokens } from './random.js';

const treeShapes = fc.array(fc.nat(), { maxLength: 14 });
export const batches = (length) => fc.array(fc.record({ length, shape: treeShapes }), { minLength: 1, maxLength: 4 });

/**
 * Verifies a tree on each of several sequences in one pass, keeps a path, forks, and compares every row with a plain
 * reading by `reference`.
 */
export async function checkTrees(model, cases, tolerance, reference = model) {
  const lanes = [];
  for (const [lane, { length, shape }] of cases.entries()) {
    const prompt = randomTokens(length, TINY_VOCAB, lane + length);
    const cache = model.newSequence();
    if (length > 1) await model.pass([cache.append(prompt.slice(0, -1)).takeInput()]);
    cache.append(prompt.slice(-1), 1);
    const paths = [[]];
    for (const [index, choice] of shape.entries()) {
      const parent = choice % paths.length;
      if (cache.branch(parent - 1, index + 1) !== undefined) paths.push([...paths[parent], index + 1]);
    }
    lanes.push({ prompt, cache, paths });
  }
  const { logits } = await model.pass(lanes.map(({ cache }) => cache.takeInput()));
  const compare = async (row, tokens) => {
    expect(largestDifference(row, (await reference.read(tokens, 1)).logits[0][0])).toBeLessThanOrEqual(tolerance);
  };
  for (const [lane, { prompt, cache, paths }] of lanes.entries()) {
    for (const [row, path] of paths.entries()) await compare(logits[lane][row], [...prompt, ...path]);
    cache.keep(paths.at(-1));
    const fork = cache.fork(cache.length);
    cache.free();
    await compare((await model.pass([fork.append([9], 1).takeInput()])).logits[0][0], [...prompt, ...paths.at(-1), 9]);
    fork.free();
  }
  expect(model.caches.bytes).toBe(0);
}
