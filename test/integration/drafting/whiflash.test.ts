// The block drafter, and WhiFlash's routing between it and an eagle, in the real engines.

import { beforeAll, describe, expect, it, vi } from 'vitest';
import { entropyOf } from '../../../src/decoding/logprobs.js';
import { loadSpeculator } from '../../../src/drafting/drafters/speculator-kind.js';
import { measureText } from '../../../src/drafting/drafters/whiflash/measure.js';
import { openResources } from '../../../src/drafting/setup/load-drafters.js';
import { ENGINE, sharedTiny, TINY_VOCAB } from '../../support/checkpoints.js';
import { decodePlainly, runJobs, sequenceOf, targetOf } from '../../support/engines.js';
import { randomTokens } from '../../support/random.js';
import { draftersOf, speculatorSpec, storedSpeculator, targetWith, trainedSpec } from '../../support/speculators.js';

const model = sharedTiny('gpt2');
const [eagle, block] = ['eagle', 'block'].map((name) => trainedSpec(model, storedSpeculator(`${name}-gpt2`), { name }));
const routed = (route) => ({ kind: 'whiflash', name: 'whiflash', speculators: [eagle, block], settings: route });
const sequence = sequenceOf(randomTokens(12, TINY_VOCAB, 1), 120, { temperature: 0.7, seed: 1 });
let runner;
let plain;
beforeAll(async () => {
  runner = await targetWith(model, [eagle.source.folder]);
  plain = await decodePlainly(runner.model, sequence);
});

/** With the rows of each pass that the drafter, or each of its sides, made. */
async function run(spec, job = { treeSize: 8 }) {
  const [drafter] = await draftersOf([spec.kind ? spec : speculatorSpec(spec)]);
  const spies = Object.values(drafter.sides ?? [drafter]).map((side) => vi.spyOn(side.model, 'run'));
  const [result] = await runJobs(runner, [drafter], [{ sequence, ...job }]);
  expect([result.failure, result.tokens]).toEqual([undefined, plain]);
  expect(drafter.usage().cacheBytes).toBe(0);
  const trees = result.up.flatMap(({ proposal }) => (proposal?.tokens.length ? [proposal] : []));
  return {
    ...result,
    trace: trees.map(({ base, tokens, parents }) => ({ base, tokens, parents })),
    passes: spies.map(({ mock }) => mock.calls.map(([, pass]) => pass)),
  };
}

describe('a block drafter', () => {
  it.each(['bastion', 'auto', 'chain', 'eagle2'])('makes one pass for a whole tree under %s', async (treePolicy) => {
    const { passes, trace, steps } = await run(block, { treePolicy, treeSize: 16 });
    expect(passes[0]).toHaveLength(trace.length);
    expect(Math.max(...steps.map(({ accepted }) => accepted))).toBe(4);
  });

  it("commits more with BASTION's tree than with its own chain", async () => {
    const rounds = async (treePolicy) => (await run(block, { treePolicy, treeSize: 16 })).steps.length;
    expect(await rounds('chain')).toBeGreaterThan(1.15 * (await rounds('bastion')));
  });

  it('sizes its trees by what they cost to verify', async () => {
    const { latency } = runner;
    const sizeAt = async (rowMs) => {
      runner.latency = { observe() {}, prefillMs: () => 0, shareMs: ({ rows }) => 1000 + rowMs * rows };
      const { drafted, trace } = await run(block, { treePolicy: 'bastion' });
      return drafted / trace.length;
    };
    const [cheap, dear] = [await sizeAt(5), await sizeAt(200)];
    runner.latency = latency;
    expect([cheap > 12, dear < 5]).toEqual([true, true]);
  });
});

describe('WhiFlash', () => {
  it.each([
    [-Infinity, 0, eagle],
    [Infinity, 1, block],
  ])("at a threshold of %d has one drafter's own trace, and the other runs no pass", async (threshold, side, own) => {
    const [{ trace, passes }, alone] = [await run(routed({ threshold })), await run(own)];
    expect(trace).toEqual(alone.trace);
    expect([passes[side].length, passes[1 - side].length]).toEqual([alone.passes[0].length, 0]);
  });

  it("gives the eagle the rounds after the target's unsure tokens, and the block the rest", async () => {
    const text = [...sequence.tokens, ...plain];
    const entropies = (await runner.model.read(text)).logits[0].map(entropyOf);
    const sorted = entropies.slice(12).sort((a, b) => a - b);
    const threshold = (sorted[60] + sorted[61]) / 2;
    const { trace, passes } = await run(routed({ threshold }));
    const bases = trace.map(({ base }) => base);
    expect(passes[1].map(({ slot, tokens }) => slot + tokens.length + 1)).toEqual(
      bases.filter((base) => entropies[base - 2] <= threshold),
    );
    expect(passes[1].length).toSatisfy((count) => count > 5 && count < bases.length - 5);
    // What it missed, it reads in its next pass, where only the anchor and its masks draft.
    expect(Math.max(...passes[1].slice(1).map(({ tokens }) => tokens.length))).toBeGreaterThan(5);
    expect(new Set(passes[1].map(({ lineages }) => lineages.length))).toEqual(new Set([4]));
  });

  it('routes by a regressor on the features, and then asks the target for no entropy', async () => {
    const hidden = [Array.from({ length: 33 }, (_, channel) => (channel === 3 ? 1 : 0))];
    const { passes, down } = await run(routed({ threshold: 0, regressor: { hidden, output: [1, 0] } }));
    expect(passes.map(({ length }) => length > 0)).toEqual([true, true]);
    expect(down.filter(({ verdict }) => verdict?.entropy !== undefined)).toEqual([]);
  });

  it('is calibrated on what the engines really commit', async () => {
    const resources = await openResources({ engine: ENGINE, context: { vocabSize: TINY_VOCAB } });
    const sides = { eagle: await loadSpeculator(eagle, resources), block: await loadSpeculator(block, resources) };
    const course = { prompt: sequence.tokens, count: 120, sampling: sequence.sampling, treeSize: 1 };
    const positions = await measureText(targetOf(runner), sides, course, {
      draft: { eagle: [], block: [] },
      inStep: [],
      behind: [],
    });
    for (const spec of [eagle, block]) {
      const { trace } = await run(spec, { treeSize: 1 });
      const strides = trace.slice(1).map(({ base }, round) => base - trace[round].base);
      expect(trace.slice(0, -1).map(({ base }) => positions[base - 13].tokens[spec.name])).toEqual(strides);
    }
  });
});
