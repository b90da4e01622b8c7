// Trained drafters in the real engines. Nothing here may change the text.

import { describe, expect, it } from 'vitest';
import { packBlocks } from '../../../src/decoding/int8-blocks.js';
import { ROOT } from '../../../src/decoding/token-tree.js';
import { NgramDrafter } from '../../../src/drafting/drafters/ngram.js';
import { TargetLoop } from '../../../src/target-worker/loop/target-loop.js';
import { CACHE, runnerOf, sharedTiny, sourceOf, TINY_VOCAB } from '../../support/checkpoints.js';
import { decodePlainly, drafterFrom, runJobs, sequenceOf, targetOf } from '../../support/engines.js';
import { randomTokens, range, seeded } from '../../support/random.js';
import { draftersOf, speculatorSpec, storedSpeculator, targetWith, trainedSpec } from '../../support/speculators.js';

const sampled = (length, count, seed = 1) =>
  sequenceOf(randomTokens(length, TINY_VOCAB, seed), count, { temperature: 0.7, seed }, `s${seed}`);
const featuresOf = ({ down }) => down.flatMap(({ features, verdict }) => features ?? verdict?.features ?? []);

async function setUp(name, options = {}) {
  const [model, folder] = [sharedTiny(name.split('-')[1]), storedSpeculator(name)];
  const runner = await targetWith(model, [folder], options.precision);
  const [drafter] = await draftersOf([speculatorSpec(trainedSpec(model, folder, options))]);
  const run = async (jobs, settings, drafters = [drafter]) => {
    const results = await runJobs(runner, drafters, jobs, settings);
    for (const [index, { tokens, failure }] of results.entries()) {
      expect(failure).toBeUndefined();
      expect(tokens).toEqual(await decodePlainly(runner.model, jobs[index].sequence));
    }
    expect(drafter.usage().cacheBytes).toBe(0);
    return results;
  };
  return { model, folder, runner, drafter, run };
}

describe.each(['eagle-gpt2', 'block-gpt2', 'moa0-llama', 'moa1-qwen3'])('%s', (name) => {
  it.each(['f32', 'q8', 'q4'])(
    'drafts for a batch in %s, from prompts of one token to past its window',
    async (precision) => {
      const { run } = await setUp(name, { precision });
      const jobs = [sampled(1, 60), sampled(30, 60, 2), sampled(270, 50, 3)].map((sequence) => ({
        sequence,
        treeSize: 16,
      }));
      for (const { accepted } of await run(jobs)) expect(accepted).toBeGreaterThan(8);
    },
  );

  it('keeps up when messages are late and the target does not wait', async () => {
    const [{ run }, random] = [await setUp(name), seeded(5)];
    const lag = () => (random() < 0.2 ? Math.floor(4 * random()) : 0);
    const [{ accepted }] = await run([{ sequence: sampled(10, 200), treeSize: 8 }], { lag, wait: 'WAIT_NEVER' });
    expect(accepted).toBeGreaterThan(10);
  });

  it('drafts below an assumed path as it would once that was committed, and as before once it is not', async () => {
    const { runner, drafter } = await setUp(name);
    const [text, encoder, cache] = [
      randomTokens(30, TINY_VOCAB, 4),
      runner.addOns.encoders[0],
      runner.model.newSequence(),
    ];
    const [prompt, path] = [text.slice(0, 26), text.slice(26)];
    await runner.model.pass([cache.append(prompt).takeInput()]);
    // A rival for each node keeps the path's slots from being its positions.
    path.reduce((parent, token) => [token + 1, token].map((each) => cache.branch(parent, each))[1], ROOT);
    await runner.model.pass([cache.takeInput()]);
    const featuresAlong = (along) => (from, to) => encoder.encode(cache.along(along), from, to);
    const begin = (tokens) => {
      const [sequence, count] = [{ ...sampled(1, 60), tokens }, tokens.length - 1];
      drafter.receive(sequence, { position: 0, count, ...packBlocks(encoder.encode(cache.along(), 0, count)) });
      return sequence;
    };
    const ask = async (sequence, below) => {
      const [rows] = await drafter.expand([{ sequence, paths: [below, [...below, 7]], width: 2 }]);
      return rows.flat().map(({ token, chance }) => [token, Math.log(chance)]);
    };
    const near = (guesses) => guesses.map(([token, log]) => [token, expect.closeTo(log, 1)]);

    const sequence = begin(prompt);
    const [before, unaided] = [await ask(sequence, []), await ask(sequence, path)];
    for (const assumed of [[path[0], path[1] + 1], path]) {
      drafter.assume(sequence, assumed, featuresAlong(assumed));
      expect(await ask(sequence, assumed)).toHaveLength(4);
    }
    cache.keep(path);
    const committed = await ask(begin(text), []);
    expect(await ask(sequence, path)).toEqual(near(committed));
    expect(unaided).not.toEqual(near(committed));
    expect(await ask(sequence, [])).toEqual([]);
    drafter.assume(sequence, [], featuresAlong([]));
    expect(await ask(sequence, [])).toEqual(near(before));
  });

  it('drafts the same from a cached prefix', async () => {
    const { run } = await setUp(name);
    const job = { sequence: sampled(100, 1) };
    const jobs = [job, { sequence: { ...job.sequence, id: 'later', maxLength: 110 }, treeSize: 2 }];
    const [[, cached], [alone]] = [
      await run(jobs, { limits: { kvCacheBytes: Infinity, prefixCache: 1 } }),
      await (await setUp(name)).run(jobs.slice(1)),
    ];
    expect(cached.cachedTokens).toBeGreaterThan(60);
    const [a, b] = [cached, alone].map((result) => Int8Array.from(featuresOf(result)[0].levels));
    expect(Math.max(...a.map((level, at) => Math.abs(level - b[at])))).toBeLessThan(2);
  });
});

it("sends each token's features once, as the MoA paper counts them, and of a long prompt only the window's", async () => {
  for (const [name, tli] of [
    ['moa0-llama', 0],
    ['moa1-qwen3', 1],
  ]) {
    const { run, runner } = await setUp(name);
    const runs = featuresOf((await run([{ sequence: sampled(260, 20), treeSize: 4 }]))[0]);
    const { kvHeads, headSize } = runner.model.architecture;
    expect(runs[0].position).toBe(tli ? 0 : 20);
    for (const [index, { position, count, levels }] of runs.entries()) {
      expect(levels.length).toBe(2 * count * kvHeads * headSize * (tli + 1));
      expect(runs[index + 1]?.position ?? position + count).toBe(position + count);
    }
  }
});

it('sends the features of the whole text again to a drafter that takes over', async () => {
  const [{ runner, drafter }, sequence, verdicts] = [await setUp('eagle-gpt2'), sampled(10, 60), []];
  const target = new TargetLoop(targetOf(runner), ({ message }) => message?.verdict && verdicts.push(message.verdict));
  target.receive({ type: 'decode', call: 0, request: { sequence, wait: 'WAIT_NEVER' } });
  const attach = { sequence: sequence.id, attempt: 1, known: 10, speculator: drafter.follows.speculator };
  for (const stream of [0, 1]) {
    for (const _step of range(10)) await target.step();
    target.receive({ type: 'exchange', stream, message: { handle: 0, attach } });
  }
  expect(verdicts.at(-1).features).toMatchObject({ position: 0, count: 29 });
  const sent = verdicts.slice(0, -1).flatMap(({ features }) => [...Int8Array.from(features.levels)]);
  expect([...Int8Array.from(verdicts.at(-1).features.levels)]).toEqual(
    sent.map((level) => expect.closeTo(level, -0.5)),
  );
});

it('says so when the target has not loaded it, and among other models is passed over', async () => {
  const { model, drafter } = await setUp('eagle-gpt2');
  const [bare, jobs] = [await runnerOf(model), [{ sequence: sampled(5, 60), treeSize: 4 }]];
  const [[alone], [among]] = [
    await runJobs(bare, [drafter], jobs),
    await runJobs(bare, [drafterFrom(() => [{ token: 1, chance: 1 }], { cost: () => ({}) }), drafter], jobs),
  ];
  expect(alone.failure.message).toMatch(/no features for trained; start it with --speculator/);
  expect([among.failure, among.drafted > 0, among.tokens]).toEqual([undefined, true, alone.tokens]);
});

it('spares the target the features of a large batch, unless it was asked for by name', async () => {
  const { run, drafter } = await setUp('eagle-gpt2');
  const jobs = range(6).map((seed) => ({ sequence: sampled(4, 6, seed) }));
  const following = (results) => results.map(({ up }) => up[0].attach.speculator !== '');
  expect(following(await run(jobs, {}, [new NgramDrafter(), drafter]))).toEqual([true, true, true, true, false, false]);
  expect(following(await run(jobs))).not.toContain(false);
});

it('drafts for self, which then needs fewer passes', async () => {
  const { model, folder, run } = await setUp('eagle-gpt2');
  const runner = {
    source: sourceOf(model),
    precision: 'f32',
    role: 'drafter',
    threads: 1,
    sequences: 1,
    cacheDir: CACHE,
  };
  const passes = [];
  for (const helper of [undefined, trainedSpec(model, folder)]) {
    const [self] = await draftersOf([{ kind: 'self', name: 'self', runner, speculators: helper && [helper] }]);
    const pass = self.runner.model.pass.bind(self.runner.model);
    let count = 0;
    self.runner.model.pass = (entries) => ++count && pass(entries);
    self.runner.latency = { observe() {}, prefillMs: () => 0, shareMs: ({ rows }) => 1000 + 100 * rows };
    await run([{ sequence: sampled(40, 150), treePolicy: 'chain', treeSize: 6 }], {}, [self]);
    passes.push(count);
  }
  expect(passes[1]).toBeLessThan(0.9 * passes[0]);
});

describe('READER', () => {
  // A negative penalty makes the text repeat itself.
  const repeating = sequenceOf([5, 6, 7], 200, { temperature: 0.7, seed: 2, frequencyPenalty: -0.5 });

  it("commits more in a round than the drafter's own depth allows", async () => {
    const { run } = await setUp('eagle-gpt2', { reader: true });
    const [{ steps }] = await run([{ sequence: repeating, treePolicy: 'eagle2', treeSize: 16 }]);
    expect(Math.max(...steps.map(({ tokens }) => tokens.length))).toBeGreaterThan(6 + 1);
  });

  it('costs few rounds on text that repeats nothing', async () => {
    const rounds = async (reader) =>
      (await (await setUp('eagle-gpt2', { reader })).run([{ sequence: sampled(5, 300), treeSize: 16 }]))[0].steps
        .length;
    expect(await rounds(true)).toBeLessThan(1.05 * (await rounds(false)));
  });
});
