import fc from 'fast-check';
import { expect, it } from 'vitest';
import { CandidateTree } from '../../../src/decoding/candidate-tree.js';
import { packBlocks, unpackBlocks } from '../../../src/decoding/int8-blocks.js';
import { packedFault, packTokens, TreePacker, unpackTokens } from '../../../src/decoding/packed-tree.js';
import { StandingTree } from '../../../src/decoding/standing-tree.js';
import { pathsOf } from '../../../src/decoding/token-tree.js';
import { packFeatures, unpackFeatures } from '../../../src/services/grpc/packed-features.js';
import { largestDifference } from '../../support/checkpoints.js';
import { range, seeded } from '../../support/random.js';

/** The nodes on these paths that the target lacks, parents first. */
function nodesFor(packer, paths) {
  const [tree, nodes] = [new CandidateTree(Infinity), new Set()];
  for (const path of paths) {
    let node = tree.root;
    for (const token of path) {
      node = tree.graft(node, { token, chance: 0.5 });
      if (!packer.has(node.path)) nodes.add(node);
    }
  }
  return [...nodes];
}

it('takes three bytes for a token and four for a node, as in the paper', () => {
  expect([...packTokens([1, 0x030201])]).toEqual([1, 0, 0, 1, 2, 3]);
  expect(unpackTokens(packTokens([0, 262_143, 2 ** 24 - 1]))).toEqual([0, 262_143, 2 ** 24 - 1]);
  const packer = new TreePacker();
  const pack = (paths) => [...packer.pack(9, nodesFor(packer, paths), false).nodes];
  expect(pack([[5, 258], [7]])).toEqual([5, 0, 0, 0, 2, 1, 0, 1, 7, 0, 0, 0]);
  expect(pack([[5, 258, 4]])).toEqual([4, 0, 0, 2]);
});

it('leaves the target with just the sent paths that follow its text, however far the drafter lags', () => {
  const token = fc.integer({ min: 0, max: 1 });
  const paths = fc.array(fc.array(token, { maxLength: 4 }), { maxLength: 3 });
  const turn = fc.record({ paths, committed: fc.array(token, { maxLength: 2 }), heard: fc.nat(3) });
  fc.assert(
    fc.property(fc.array(turn, { maxLength: 15 }), (turns) => {
      const [packer, standing, text, sent] = [new TreePacker(), new StandingTree(), [1], []];
      let base = 1;
      for (const { paths, committed, heard } of turns) {
        standing.add(packer.pack(base, nodesFor(packer, paths), false));
        for (const path of paths) sent.push([...text.slice(0, base), ...path]);
        text.push(...committed);
        const following = sent.filter((whole) => text.every((each, at) => each === whole[at]));
        const expected = following.flatMap((whole) =>
          range(whole.length - text.length).map((depth) => whole.slice(text.length, text.length + depth + 1).join()),
        );
        expect(
          pathsOf(standing.after(text, [1]))
            .slice(1)
            .map(String)
            .sort(),
        ).toEqual([...new Set(expected)].sort());
        const news = text.slice(base, base + heard);
        packer.advance(news);
        base += news.length;
      }
    }),
  );
});

it('sends a parent again once it is too far back to name', () => {
  const [packer, standing] = [new TreePacker(), new StandingTree()];
  const send = (paths) => standing.add(packer.pack(1, nodesFor(packer, paths), false));
  send([[0]]);
  for (const from of range(6)) send(range(50).map((at) => [1 + 50 * from + at]));
  send([[0, 9]]);
  expect(standing.after([1, 0], [1]).tokens).toEqual([9]);
});

it('verifies only the nodes that pay, by their chances from where the target now is', () => {
  const standing = new StandingTree();
  const nodes = Buffer.of(...[4, 0, 0, 0], ...[5, 0, 0, 1], ...[6, 0, 0, 2]);
  standing.add({ base: 1, nodes, chances: Buffer.of(10, 200, 10) });
  const costs = [10, 11, 12, 13];
  expect(standing.after([1], costs).tokens).toEqual([]);
  expect(standing.after([1, 4], costs).tokens).toEqual([5]);
});

it.each([
  [{ base: 6 }, /its base is 6, but only 5/],
  [{ nodes: Buffer.alloc(6) }, /take 6 bytes/],
  [{ nodes: Buffer.alloc(260) }, /65 nodes; the limit is 64/],
  [{ chances: Buffer.alloc(2) }, /1 nodes but 2 chances/],
  [{ patienceMs: 1001 }, /the limit is 1000/],
  [{ nodes: Buffer.of(44, 1, 0, 0) }, /token 300 is outside/],
])('names the fault in %o', (change, message) => {
  const sound = { base: 5, nodes: Buffer.alloc(4), chances: Buffer.of(), patienceMs: 0 };
  expect(packedFault(sound, 5, 300)).toBeUndefined();
  expect(packedFault({ ...sound, ...change }, 5, 300)).toMatch(message);
});

it.each([2, 100])('carries the features of %i positions in about a byte a value, and gzips a prompt', (count) => {
  const random = seeded(count);
  const values = Float32Array.from(range(count * 768), () => (random() - 0.5) ** 3);
  const parts = packFeatures({ position: 3, count, ...packBlocks([values]) });
  const share = parts.reduce((sum, { data }) => sum + data.length, 0) / values.length;
  if (count === 2) expect(share).toBe(1 + 2 / 32);
  else expect([share < 1, parts.length > 1]).toEqual([true, true]);
  const [features, received] = [unpackFeatures(parts), new Float32Array(values.length)];
  unpackBlocks(features, [received]);
  expect(features).toMatchObject({ position: 3, count });
  expect(largestDifference(values, received)).toBeLessThan(0.125 / 100);
});
