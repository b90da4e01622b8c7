import { beforeAll, expect, it } from 'vitest';
import { END_OF_TEXT, SuffixArray } from '../../../src/decoding/retrieval/suffix-array.js';
import { Dictionaries } from '../../../src/decoding/spectra/dictionaries.js';
import { leastPerplexing } from '../../../src/drafting/corpus/perplexity-filter.js';
import { SpectraDrafter } from '../../../src/drafting/drafters/spectra.js';
import { runnerOf, sharedTiny, TINY_VOCAB } from '../../support/checkpoints.js';
import { decodePlainly, runJobs, sequenceOf } from '../../support/engines.js';
import { randomTokens, range, seeded } from '../../support/random.js';

const sequence = sequenceOf(randomTokens(20, TINY_VOCAB, 1), 100, { temperature: 0.4, seed: 2 });
let runner;
let answer;
beforeAll(async () => {
  runner = await runnerOf(sharedTiny('gpt2'));
  answer = await decodePlainly(runner.model, sequence);
});

async function run(settings, job = { treeSize: 24 }, corpus = undefined) {
  const [result] = await runJobs(runner, [new SpectraDrafter(settings, corpus)], [{ sequence, ...job }]);
  expect([result.tokens, result.failure]).toEqual([answer, undefined]);
  return result;
}

it('stores whole suffixes and every ending, or without sub-n-grams only the whole', () => {
  const [all, whole] = [true, false].map((subNgrams) => new Dictionaries(4, subNgrams));
  for (const ngram of [
    [1, 2],
    [1, 2, 3, 4],
    [9, 2, 5, 6],
  ])
    for (const each of [all, whole]) each.learn(ngram);
  expect([all.suffixesOf(1), all.suffixesOf(2), whole.suffixesOf(1), whole.suffixesOf(2)]).toEqual([
    [[2, 3, 4]],
    [
      [5, 6],
      [3, 4],
    ],
    [[2, 3, 4]],
    [],
  ]);
  expect([all.after([7, 2, 3]), all.after([1, 2, 3]), whole.after([7, 2, 3])]).toEqual([
    { token: 4, matched: 2 },
    { token: 4, matched: 3 },
    undefined,
  ]);
});

it('gives the same text for any pool seed', async () => {
  const results = [];
  for (const seed of range(3)) results.push(await run({ seed }));
  expect(new Set(results.map(({ up }) => JSON.stringify(up[1].proposal.probes))).size).toBe(3);
  for (const { accepted } of results) expect(accepted).toBeGreaterThan(10);
});

it("answers each probe with the target's likeliest tokens after the text and that probe", async () => {
  const { up, down } = await run({ pool: 3 });
  const { base, probes } = up[8].proposal;
  const { probed } = down.find(({ verdict }) => verdict?.position === base && verdict.tokens.length > 0).verdict;
  expect(probes.map(({ ids }) => ids.length)).toEqual([4, 4, 4]);
  for (const [index, { ids }] of probes.entries()) {
    const [[row]] = (await runner.model.read([...[...sequence.tokens, ...answer].slice(0, base), ...ids], 1)).logits;
    expect(probed[index].ids).toEqual(
      range(TINY_VOCAB)
        .sort((a, b) => row[b] - row[a])
        .slice(0, 16),
    );
  }
});

it('has accepted pairs of tokens that are in neither the prompt nor the earlier output', async () => {
  const text = [...sequence.tokens];
  let novel = 0;
  for (const { tokens, accepted } of (await run({})).steps) {
    for (const [index, token] of tokens.entries()) {
      if (index < accepted && !`,${text},`.includes(`,${text.at(-1)},${token},`)) novel++;
      text.push(token);
    }
  }
  expect(novel).toBeGreaterThan(5);
});

it('guesses from each dictionary alone, from a corpus alone, and with none of them not at all', async () => {
  for (const without of ['forward', 'backward', 'sub-ngrams'])
    expect((await run({ without })).accepted).toBeGreaterThan(3);
  const corpus = SuffixArray.build(Int32Array.from([...answer, END_OF_TEXT]));
  expect((await run({ pool: 0 }, undefined, corpus)).accepted).toBeGreaterThan(70);
  expect((await run({ pool: 0 })).drafted).toBe(0);
});

it('keeps the text in q8, in a batch, with late messages and up to the end of the context', async () => {
  const [target, random] = [await runnerOf(sharedTiny('llama'), 'q8'), seeded(1)];
  const jobs = [3, 240, 300].map((length) => ({
    sequence: sequenceOf(randomTokens(length, TINY_VOCAB, length), 20, { temperature: 0.3 }, `s${length}`),
    treeSize: length === 3 ? undefined : 8,
  }));
  for (const options of [{}, { wait: 'WAIT_NEVER', lag: () => Math.floor(2 * random()) }]) {
    for (const [index, { tokens }] of (await runJobs(target, [new SpectraDrafter({})], jobs, options)).entries())
      expect(tokens).toEqual(await decodePlainly(target.model, jobs[index].sequence));
  }
});

it('keeps the passages that the model would write, and drops the random ones', async () => {
  const own = await decodePlainly(runner.model, sequenceOf([5], 255, { temperature: 0.3 }));
  const [long, short] = [
    [5, ...own, ...randomTokens(50, TINY_VOCAB, 3)],
    [5, ...own.slice(0, 30)],
  ];
  const kept = await leastPerplexing([randomTokens(40, TINY_VOCAB, 2), long, [7], short], 0.5, runner.model, () => {});
  expect(kept).toEqual([[5, ...own], short]);
});
