import fc from 'fast-check';
import { expect, it } from 'vitest';
import { graft, merge, reroot, treeFault } from '../../../src/decoding/token-tree.js';

const trees = fc.array(fc.tuple(fc.nat(2), fc.nat()), { maxLength: 20 }).map((nodes) => ({
  tokens: nodes.map(([token]) => token),
  parents: nodes.map(([, choice], node) => (choice % (node + 1)) - 1),
}));
const chains = fc.array(fc.nat(2), { maxLength: 3 });

function pathsOf({ tokens, parents }) {
  const paths = [];
  for (const [node, token] of tokens.entries()) paths.push(`${paths[parents[node]] ?? ''}${token}`);
  return paths;
}

it('merges trees into their distinct paths, in order', () => {
  fc.assert(
    fc.property(
      trees,
      trees,
      (a, b) => void expect(pathsOf(merge([a, b]))).toEqual([...new Set([...pathsOf(a), ...pathsOf(b)])]),
    ),
  );
});

it('re-roots a tree on the paths that continue what was committed', () => {
  fc.assert(
    fc.property(chains, trees, chains, (assumed, below, committed) => {
      const tree = merge([graft(assumed, below)]);
      const prefix = committed.join('');
      const continuing = pathsOf(tree).filter((path) => path.startsWith(prefix) && path !== prefix);
      expect(pathsOf(reroot(tree, committed))).toEqual(continuing.map((path) => path.slice(prefix.length)));
    }),
    { numRuns: 400 },
  );
});

it.each([
  [{ tokens: [1], parents: [] }, '1 tokens but 0 parents'],
  [{ tokens: [1, 2], parents: [-1, 1] }, 'node 1 has parent 1'],
  [{ tokens: [1], parents: [-2] }, 'node 0 has parent -2'],
  [{ tokens: [10], parents: [-1] }, 'token 10 is outside'],
  [{ tokens: new Array(65).fill(1), parents: new Array(65).fill(-1) }, 'the limit is 64'],
])('names what is wrong with a malformed tree (%#)', (tree, fault) => {
  expect(treeFault(tree, 10)).toContain(fault);
});
