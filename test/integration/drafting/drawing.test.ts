// The drafter's side of rejection sampling, and k-ary trees, in the real engines.
import { beforeAll, expect, it } from 'vitest';
import { CandidateTree } from '../../../src/decoding/candidate-tree.js';
import { childrenOf, pathsOf } from '../../../src/decoding/token-tree.js';
import { ModelDrafter } from '../../../src/drafting/drafters/model-drafter.js';
import { unbiased } from '../../../src/drafting/loop/drawing.js';
import { runnerOf, sharedTiny, TINY_VOCAB } from '../../support/checkpoints.js';
import { decodePlainly, runJobs, sequenceOf } from '../../support/engines.js';

let runner;
let twin;
beforeAll(async () => {
  const model = sharedTiny('gpt2');
  runner = await runnerOf(model);
  twin = new ModelDrafter('twin', await runnerOf(model, 'f32', 'drafter'), TINY_VOCAB);
});

const sampled = (sampling, replacement = false) => ({
  ...sequenceOf([5, 6, 7], 41, sampling),
  acceptance: { rule: 'rejection', replacement },
});

it('sends a k-ary tree with k draws at each inner node, and has every path accepted when q is p', async () => {
  const mirror = { schedule: 'mirror', guide: 'drafter', kappa: 0, competes: false };
  const job = { sequence: sampled({ topK: 20 }), candidates: [4, 2, 1] };
  const [{ up, steps }] = await runJobs(runner, [twin], [job], { overlap: mirror });
  const { proposal } = up[1];
  for (const [place, { length }] of pathsOf(proposal).entries()) {
    const { drawn = [], support } = proposal.notes[place].draws ?? {};
    expect(drawn).toHaveLength([4, 2, 1, 0][length]);
    expect(childrenOf(proposal, place - 1).sort()).toEqual(drawn.map((index) => support[index]).sort());
  }
  expect(steps.slice(1).map(({ tokens }) => tokens.length)).toEqual(new Array(10).fill(4));
  expect(up.some((message) => message.proposal?.origin === 'ORIGIN_AHEAD')).toBe(false);
});

it('gives a token one node however often it is drawn, and copes with fewer tokens than candidates', async () => {
  for (const [replacement, draws] of [
    [true, 8],
    [false, 2],
  ]) {
    const [{ up }] = await runJobs(runner, [twin], [{ sequence: sampled({ topK: 2 }, replacement), candidates: [8] }]);
    expect(up[1].proposal.notes[0].draws.drawn).toHaveLength(draws);
    expect(up[1].proposal.tokens.length).toBeLessThanOrEqual(2);
  }
});

it('is greedy decoding at temperature 0', async () => {
  const sequence = sampled({ temperature: 0 });
  const [{ tokens, accepted }] = await runJobs(runner, [twin], [{ sequence, candidates: [2, 2] }]);
  expect([tokens, accepted > 20]).toEqual([await decodePlainly(runner.model, sequence), true]);
});

it('sends every node that it drew from, first, whatever the policy chose', () => {
  const [tree, draws] = [new CandidateTree(5), {}];
  const guesses = (...chances) => chances.map((chance, token) => ({ token, chance, draws }));
  tree.expand(tree.root, guesses(0.6, 0.3));
  const [best, second] = tree.root.children;
  tree.expand(second, guesses(0.01));
  expect(unbiased({ tree, nodes: [best] }, 8).nodes).toEqual([second, best]);
});
