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
  for (const [lane, { prompt, cache, paths }] of lanes.entries()) {
    // One reading gives the logits after every prefix of a path, so the longest paths are read first.
    const plain = new Map();
    const compare = async (row, path) => {
      if (!plain.has(path.join())) {
        const [rows] = (await reference.read([...prompt, ...path], path.length + 1)).logits;
        for (const [depth, each] of rows.entries()) plain.set(path.slice(0, depth).join(), each);
      }
      expect(largestDifference(row, plain.get(path.join()))).toBeLessThanOrEqual(tolerance);
    };
    cache.keep(paths.at(-1));
    const fork = cache.fork(cache.length);
    cache.free();
    await compare((await model.pass([fork.append([9], 1).takeInput()])).logits[0][0], [...paths.at(-1), 9]);
    for (const [row, path] of [...paths.entries()].reverse()) await compare(logits[lane][row], path);
    fork.free();
  }
  expect(model.caches.bytes).toBe(0);
}
