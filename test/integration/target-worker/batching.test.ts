import fc from 'fast-check';
import { describe, expect, it, vi } from 'vitest';
import { TargetLoop } from '../../../src/target-worker/loop/target-loop.js';
import { randomLlama, runnerOf, TINY_VOCAB } from '../../support/checkpoints.js';
import { decodePlainly, drafterFrom, runJobs, sequenceOf, targetOf } from '../../support/engines.js';
import { randomTokens, range } from '../../support/random.js';

const folder = randomLlama({ context: 1200 });
const prompt = (length, seed) => randomTokens(length, TINY_VOCAB, seed);
const unlimited = { kvCacheBytes: Infinity, prefixCache: 4 };

/** A target with no drafter, and the rows of each sequence in each of its passes. */
async function bare(limits) {
  const runner = await runnerOf(folder);
  const passes = [];
  const pass = runner.model.pass.bind(runner.model);
  vi.spyOn(runner.model, 'pass').mockImplementation(
    (entries) => passes.push(entries.map(({ rows }) => rows.length)) && pass(entries),
  );
  const outputs = [];
  const engine = new TargetLoop(targetOf(runner), (output) => outputs.push(output), limits);
  const add = (call, sequence) => engine.receive({ type: 'decode', call, request: { sequence, wait: 'WAIT_NEVER' } });
  const finish = async () => {
    while ((await engine.step()) === 0);
  };
  const cached = (call) => outputs.findLast((output) => output.call === call).response.cachedTokens;
  return { runner, engine, passes, outputs, add, finish, cached };
}

it('lets sequences join and leave at any round, and decodes beside each chunk of a long prompt', async () => {
  const { engine, passes, add, finish } = await bare();
  add(0, sequenceOf([5, 6], 8));
  await engine.step();
  add(1, sequenceOf(prompt(200, 1), 2));
  await finish();
  expect(passes).toEqual([[2], [1, 64], [1, 64], [1, 64], [1, 8], [1, 1], [1], [1]]);
});

it('shares the node budget across the batch', async () => {
  const runner = await runnerOf(folder, 'f32', 'target', 8);
  const wide = drafterFrom(() => range(8).map((token) => ({ token, chance: 0.1 })));
  const drafted = async (count) => {
    const jobs = range(count).map((id) => ({
      sequence: sequenceOf([5, 6], 9, {}, `${id}`),
      treeSize: 64,
      treePolicy: 'opt-tree',
    }));
    return (await runJobs(runner, [wide], jobs)).map(({ steps }) => steps[1].drafted);
  };
  expect(await drafted(2)).toEqual([64, 64]);
  expect(await drafted(8)).toEqual(new Array(8).fill(32));
});

describe('the prefix cache', () => {
  it('reads only what is new, within one scope, and forgets the least recently used', async () => {
    const { add, finish, cached, passes } = await bare({ ...unlimited, prefixCache: 2 });
    const [a, b, c] = [1, 2, 3].map((seed) => prompt(100, seed));
    const run = async (call, tokens, cacheScope = '') => {
      add(call, { ...sequenceOf(tokens, 1), cacheScope });
      await finish();
      return cached(call);
    };
    expect([await run(0, a), await run(1, b), await run(2, [...a, 1, 2, 3])]).toEqual([0, 0, 100]);
    expect(passes.at(-1)).toEqual([3]);
    expect([await run(3, c), await run(4, a), await run(5, b), await run(6, b, 'other')]).toEqual([0, 99, 0, 0]);
  });

  it('reads a prompt once for sequences that arrive together', async () => {
    const { add, finish, passes } = await bare(unlimited);
    for (const choice of range(3)) add(choice, sequenceOf(prompt(300, 1), 3, { choice }, `${choice}`));
    await finish();
    expect(passes.flat().reduce((sum, rows) => sum + rows)).toBe(300 + 2 + 3 * 2);
  });

  it('counts a shared prefix once against the KV cap, where the engine shares it', async () => {
    const { model } = await runnerOf(folder);
    const kvCacheBytes = 800 * model.bytesPerToken;
    const { runner, add, finish, passes } = await bare({ kvCacheBytes, prefixCache: 4 });
    for (const choice of range(4)) add(choice, sequenceOf(prompt(300, 1), 8, { choice }, `${choice}`));
    await finish();
    expect(Math.max(...passes.map(({ length }) => length))).toBe(model.capabilities.sharesPrefixes ? 4 : 2);
    expect(runner.model.caches.peakBytes).toBeLessThanOrEqual(kvCacheBytes);
  });

  it('is off at 0, and keeps no memory', async () => {
    const { runner, add, finish, cached } = await bare({ ...unlimited, prefixCache: 0 });
    for (const call of [0, 1]) add(call, sequenceOf(prompt(300, 1), 2));
    await finish();
    expect([cached(1), runner.model.caches.bytes]).toEqual([0, 0]);
  });
});

it('refuses a sequence that the KV cap could never hold', async () => {
  const { runner } = await bare();
  const { add, outputs } = await bare({
    kvCacheBytes: 64 * runner.model.bytesPerToken,
    prefixCache: 0,
  });
  add(0, sequenceOf([1], 64));
  expect(outputs).toMatchObject([{ type: 'failed', failure: { message: expect.stringContaining('holds 64') } }]);
});

it.each(['f32', 'q8'])(
  'keeps under its KV cap and keeps the text in %s, through waiting, preemption and reuse',
  async (precision) => {
    const [oracle, shared] = [await runnerOf(folder, precision), prompt(90, 9)];
    const job = fc.record({
      common: fc.integer({ min: 0, max: 90 }),
      own: fc.integer({ min: 1, max: 20 }),
      count: fc.integer({ min: 100, max: 270 }),
    });
    const drafter = drafterFrom(() => range(3).map((token) => ({ token, chance: 0.3 })));
    const seen = { preemptions: 0, waits: 0, cached: 0 };
    await fc.assert(
      fc.asyncProperty(
        fc.array(job, { minLength: 3, maxLength: 5 }),
        fc.integer({ min: 384, max: 520 }),
        async (specs, slots) => {
          const runner = await runnerOf(folder, precision);
          const kvCacheBytes = slots * runner.model.bytesPerToken;
          const jobs = specs.map(({ common, own, count }, seed) => ({
            sequence: sequenceOf([...shared.slice(0, common), ...prompt(own, seed)], count, { seed }, `${seed}`),
            treeSize: 6,
          }));
          let last;
          const onTurn = (engine) => {
            last = engine.status().target;
            seen.waits += last.shortOfMemory;
          };
          const results = await runJobs(runner, [drafter], jobs, { limits: { kvCacheBytes, prefixCache: 2 }, onTurn });
          expect(runner.model.caches.peakBytes).toBeLessThanOrEqual(kvCacheBytes);
          for (const [index, { tokens, cachedTokens }] of results.entries()) {
            expect(tokens).toEqual(await decodePlainly(oracle.model, jobs[index].sequence));
            seen.cached += cachedTokens;
          }
          seen.preemptions += last.preemptions;
          runner.release();
        },
      ),
      { numRuns: 4 },
    );
    expect(Math.min(...Object.values(seen)), JSON.stringify(seen)).toBeGreaterThan(0);
  },
);

it("shares a pass's prompt rows between API keys, so that a short prompt does not wait for another key's long ones", async () => {
  const { passes, add, engine } = await bare();
  for (const call of [0, 1]) add(call, { ...sequenceOf(prompt(600, call), 1), cacheScope: 'greedy' });
  add(2, { ...sequenceOf(prompt(20, 2), 1), cacheScope: 'modest' });
  await engine.step();
  expect(passes).toEqual([[20, 236]]);
});

it.each([
  ['places', unlimited],
  ['KV memory', { prefixCache: 4, kvSlots: 700 }],
])(
  "starts another key's sequence at once when one key has all the %s, and changes no text",
  async (_, { kvSlots, ...limits }) => {
    const { model } = await runnerOf(folder);
    const { add, engine, finish, outputs } = await bare({ kvCacheBytes: kvSlots * model.bytesPerToken, ...limits });
    const sequences = range(7).map((call) => ({
      ...sequenceOf(prompt(120, call), 30),
      cacheScope: call < 6 ? 'greedy' : 'modest',
    }));
    const tokensOf = (call) =>
      outputs
        .filter((output) => output.call === call)
        .flatMap(({ response }) => response.steps.flatMap(({ tokens }) => tokens));
    for (const call of range(6)) add(call, sequences[call]);
    for (const _ of range(10)) await engine.step();
    add(6, sequences[6]);
    for (const _ of range(4)) await engine.step();
    expect(tokensOf(6).length).toBeGreaterThan(0);
    expect(engine.status().target).toMatchObject({ preemptions: 1, sequencesByKey: { greedy: 6, modest: 1 } });
    await finish();
    for (const [call, sequence] of sequences.entries())
      expect(tokensOf(call)).toEqual(await decodePlainly(model, sequence));
  },
);
