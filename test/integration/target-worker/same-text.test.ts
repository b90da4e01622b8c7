import fc from 'fast-check';
import { beforeAll, describe, expect, it } from 'vitest';
import { TREE_POLICIES } from '../../../src/decoding/policies/index.js';
import { MergedModelDrafter } from '../../../src/drafting/drafters/merged-model.js';
import { NgramDrafter } from '../../../src/drafting/drafters/ngram.js';
import { EvidenceStore } from '../../../src/drafting/drafters/parts/evidence.js';
import { RecycleDrafter } from '../../../src/drafting/drafters/recycle.js';
import { SelfDrafter } from '../../../src/drafting/drafters/self.js';
import { END, runnerOf, scenarios, sharedTiny, TINY_VOCAB } from '../../support/checkpoints.js';
import { decodePlainly, drafterFrom, oracleDrafter, runJobs, sequenceOf } from '../../support/engines.js';
import { chiSquareScore, randomTokens, range, seeded, softmax } from '../../support/random.js';

const sampling = fc.record({
  seed: fc.maxSafeInteger(),
  temperature: fc.constantFrom(0, 0.7, 1.3),
  topK: fc.constantFrom(0, 0, 5),
  topP: fc.constantFrom(1, 1, 0.8),
  minP: fc.constantFrom(0, 0, 0.1),
  repetitionPenalty: fc.constantFrom(1, 1, 1.4),
  presencePenalty: fc.constantFrom(0, 0, 1),
  frequencyPenalty: fc.constantFrom(0, 0, -0.5, 0.5),
  minTokens: fc.constantFrom(0, 6),
  endTokens: fc.constantFrom([], range(15)),
});
const job = fc.record({
  length: fc.constantFrom(1, 2, 9, 40, 270),
  count: fc.integer({ min: 1, max: 30 }),
  sampling,
  treePolicy: fc.constantFrom(...Object.keys(TREE_POLICIES)),
  treeSize: fc.constantFrom(undefined, 1, 4, 12, 64),
});

describe.each([
  ['gpt2', 'f32'],
  ['llama', 'q8'],
  ['mistral', 'f32'],
  ['opt', 'q4'],
])('%s in %s', (family, precision) => {
  it("gives plain decoding's tokens with any drafter, tree, options, batch and delay", async () => {
    const folder = sharedTiny(family);
    const [runner, small] = [await runnerOf(folder, precision), await runnerOf(folder, 'q8', 'drafter')];
    const totals = { accepted: 0, drafted: 0 };
    const scenario = fc.record({
      jobs: fc.array(job, { minLength: 1, maxLength: 6 }),
      kind: fc.constantFrom('random', 'random', 'self', 'ngram', 'both', 'merged'),
      wait: fc.constantFrom('WAIT_ALWAYS', 'WAIT_ALWAYS', 'WAIT_NEVER'),
      maxLag: fc.constantFrom(0, 3),
      seed: fc.nat(1e6),
    });
    const check = async ({ jobs, kind, wait, maxLag, seed }) => {
      const random = seeded(seed);
      const prepared = jobs.map(({ length, count, sampling, ...tree }, index) => ({
        ...tree,
        sequence: sequenceOf(randomTokens(length, TINY_VOCAB, seed + index), count, sampling, `s${index}`),
      }));
      const answers = new Map();
      for (const { sequence } of prepared) answers.set(sequence.sampling, await decodePlainly(runner.model, sequence));
      // Some right guesses, at any rank, among wrong ones and duplicates.
      const erratic = drafterFrom(({ tokens, promptLength, sampling }, path) => {
        const truth = answers.get(sampling)[tokens.length + path.length - promptLength] ?? END;
        return range(Math.floor(4 * random())).map(() => ({
          token: random() < 0.6 ? truth : Math.floor(TINY_VOCAB * random()),
          chance: random(),
        }));
      });
      const [self, ngram] = [new SelfDrafter('self', small, TINY_VOCAB), new NgramDrafter()];
      const recycle = new RecycleDrafter(new EvidenceStore(ngram, 1e5));
      const merged = [recycle, new MergedModelDrafter('small', small, TINY_VOCAB, recycle)];
      const drafters = { random: [erratic], self: [self], ngram: [ngram], both: [recycle, self], merged }[kind];
      const results = await runJobs(runner, drafters, prepared, { wait, lag: () => Math.floor(random() * maxLag) });
      expect(results.map(({ tokens, failure }) => failure ?? tokens)).toEqual([...answers.values()]);
      expect(small.model.caches.bytes).toBe(0);
      for (const result of results) for (const count of ['accepted', 'drafted']) totals[count] += result[count];
    };
    await fc.assert(fc.asyncProperty(scenario, check), { numRuns: scenarios(40) });
    expect(totals.accepted).toBeGreaterThan(200);
    expect(totals.drafted).toBeGreaterThan(totals.accepted + 200);
  });
});

describe('with a drafter', () => {
  const prompt = [5, 6, 7];
  let folder;
  let runner;
  let answer;
  beforeAll(async () => {
    folder = sharedTiny('llama');
    runner = await runnerOf(folder);
    answer = await decodePlainly(runner.model, sequenceOf(prompt, 20));
  });
  const run = async (drafter, sequence, extras) =>
    (await runJobs(runner, [drafter], [{ sequence, treePolicy: 'chain', treeSize: 8, ...extras }]))[0];

  it("samples the target's distribution of pairs of tokens", async () => {
    const options = { topK: 3 };
    const topThree = async (tokens) => {
      const [[row]] = (await runner.model.read(tokens, 1)).logits;
      const third = row.toSorted().at(-3);
      return softmax(row.map((logit) => (logit >= third ? logit : -Infinity))).flatMap((p, token) =>
        p > 0 ? [{ token, p }] : [],
      );
    };
    const pairs = new Map();
    for (const first of await topThree(prompt)) {
      for (const second of await topThree([...prompt, first.token]))
        pairs.set(`${first.token},${second.token}`, first.p * second.p);
    }
    const self = new SelfDrafter('self', await runnerOf(folder, 'q4', 'drafter'), TINY_VOCAB);
    const results = [];
    for (const batch of range(100)) {
      const jobs = range(20).map((index) => ({
        sequence: sequenceOf(prompt, 3, { ...options, seed: 20 * batch + index }, `s${index}`),
        treeSize: 1,
      }));
      results.push(...(await runJobs(runner, [self], jobs)));
    }
    const counts = [...pairs.keys()].map(
      (pair) => results.filter(({ tokens }) => tokens.slice(0, 2).join() === pair).length,
    );
    expect(counts.reduce((a, b) => a + b)).toBe(2000);
    expect(chiSquareScore(counts, [...pairs.values()])).toBeLessThan(4);
    const accepted = results.filter((result) => result.accepted > 0).length;
    expect(accepted).toBeGreaterThan(500);
    expect(accepted).toBeLessThan(2000);
  });

  it('stops at an end token in the middle of an accepted path', async () => {
    const { steps, finishReason, accepted } = await run(
      oracleDrafter(answer),
      sequenceOf(prompt, 20, { endTokens: [answer[4]] }),
    );
    expect(steps.map(({ tokens }) => tokens)).toEqual([answer.slice(0, 1), answer.slice(1, 5)]);
    expect([finishReason, accepted]).toEqual(['FINISH_REASON_STOP', 4]);
  });

  it('goes on when a proposed end token is rejected', async () => {
    const result = await run(
      oracleDrafter(answer, (token, index) => (index % 3 === 0 ? END : token)),
      sequenceOf(prompt, 20, { endTokens: [END] }),
    );
    expect([result.tokens, result.finishReason]).toEqual([answer, 'FINISH_REASON_LENGTH']);
    expect(result.accepted).toBeGreaterThan(5);
  });

  it.each([1, 2, 3])('gives exactly %i tokens under a deeper draft', async (count) => {
    expect((await run(oracleDrafter(answer), sequenceOf(prompt, count))).tokens).toEqual(answer.slice(0, count));
  });

  it('applies penalties and the minimum length token by token along a path', async () => {
    const unpenalised = await decodePlainly(runner.model, sequenceOf(prompt, 40, { temperature: 0, topK: 2 }));
    for (const options of [
      { frequencyPenalty: -2 },
      { repetitionPenalty: 0.3 },
      { minTokens: 6, endTokens: unpenalised.slice(2, 12) },
    ]) {
      const sequence = sequenceOf(prompt, 40, { temperature: 0, ...options });
      const penalised = await decodePlainly(runner.model, sequence);
      expect(penalised.slice(0, 10)).not.toEqual(unpenalised.slice(0, Math.min(10, penalised.length)));
      for (const guesses of [penalised, unpenalised])
        expect((await run(oracleDrafter(guesses), sequence)).tokens).toEqual(penalised);
    }
  });

  it("reports the target's own logprobs", async () => {
    const { steps } = await run(
      oracleDrafter(answer, (token, index) => (index === 4 ? 1 : token)),
      sequenceOf(prompt, 20),
      { logprobs: 2 },
    );
    const reported = steps.flatMap(({ logprobs }) => logprobs);
    const [rows] = (await runner.model.read([...prompt, ...answer.slice(0, -1)], 20)).logits;
    expect(steps.length).toBeLessThan(6);
    for (const [at, row] of rows.entries()) {
      const p = softmax(row);
      expect(reported[at].logprob).toBeCloseTo(Math.log(p[answer[at]]), 3);
      expect(reported[at].top.map(({ token }) => token)).toEqual(
        range(TINY_VOCAB)
          .sort((a, b) => p[b] - p[a])
          .slice(0, 2),
      );
    }
  });

  it('resumes from its prompt, options and committed tokens alone', async () => {
    const sequence = sequenceOf(prompt, 20, { presencePenalty: -1.5 });
    const whole = await decodePlainly(runner.model, sequence);
    const { tokens } = await run(oracleDrafter(whole), {
      ...sequence,
      attempt: 2,
      tokens: [...prompt, ...whole.slice(0, 7)],
    });
    expect(tokens).toEqual(whole.slice(7));
  });
});
