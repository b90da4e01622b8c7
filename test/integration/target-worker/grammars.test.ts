import { beforeAll, expect, it } from 'vitest';
import { TREE_POLICIES } from '../../../src/decoding/policies/index.js';
import { MergedModelDrafter } from '../../../src/drafting/drafters/merged-model.js';
import { NgramDrafter } from '../../../src/drafting/drafters/ngram.js';
import { EvidenceStore } from '../../../src/drafting/drafters/parts/evidence.js';
import { RecycleDrafter } from '../../../src/drafting/drafters/recycle.js';
import { END, runnerOf, TINY_VOCAB } from '../../support/checkpoints.js';
import { drafterFrom, runJobs, sequenceOf } from '../../support/engines.js';
import { grammarOf, grammarOfSchema, useGrammars } from '../../support/grammars.js';
import { randomTokens, range } from '../../support/random.js';
import { faultOf, randomSchema } from '../../support/schemas.js';

const { folder, pool, tokenizer, open } = useGrammars();
const encode = (text) => tokenizer.encode(text, false);
const textOf = ({ tokens }) => tokenizer.decode(tokens);
const POLICIES = Object.keys(TREE_POLICIES);
// A model with random weights has no idea that a string should end.
const logitBias = { [encode('"')[0]]: 5 };

let runner;
let small;
beforeAll(async () => {
  [runner, small] = [await runnerOf(folder), await runnerOf(folder, 'q8', 'drafter')];
});

function jobOf(grammar, seed, more = {}) {
  const sampling = { seed, endTokens: [END], logitBias, temperature: seed % 5 ? 1 : 0.5, topP: seed % 3 ? 1 : 0.9 };
  return { sequence: { ...sequenceOf(randomTokens(5, TINY_VOCAB, seed), 300, sampling, `${seed}`), grammar }, ...more };
}

/** Has the drafters' pool compile the grammars first. A drafter would not wait for that. */
async function precompile(jobs) {
  for (const { sequence } of jobs) {
    const constraint = open(sequence.grammar);
    await constraint.settled();
    constraint.release();
  }
}

it("gives valid JSON, and plain decoding's tokens, under any drafter and from any point", async () => {
  const schemas = range(30).map((seed) => randomSchema(1000 + seed));
  const trees = (seed) => ({ treePolicy: POLICIES[seed % POLICIES.length], treeSize: [undefined, 4, 16][seed % 3] });
  const jobs = schemas.map((schema, seed) => jobOf(grammarOfSchema(schema), seed, trees(seed)));
  await precompile(jobs);
  const recycle = new RecycleDrafter(new EvidenceStore(new NgramDrafter(), 1e5));
  const merged = new MergedModelDrafter('model', small, TINY_VOCAB, recycle);
  const plain = await runJobs(runner, [], jobs);
  const finished = range(jobs.length).filter((at) => plain[at].finishReason === 'FINISH_REASON_STOP');
  expect(finished.length).toBeGreaterThanOrEqual(0.9 * jobs.length);
  for (const at of finished) expect(faultOf(schemas[at], textOf(plain[at])), textOf(plain[at])).toBeUndefined();

  const expected = plain.map(({ tokens }) => tokens);
  const mirror = { schedule: 'mirror', guide: 'drafter', kappa: 0, competes: false };
  for (const [count, options] of [
    [30, { grammars: pool }],
    [6, { grammars: pool, overlap: mirror, passes: () => 3 }],
    // These drafters know no grammar, and there is so little memory that sequences are preempted.
    [6, { limits: { kvCacheBytes: 400 * runner.model.bytesPerToken, prefixCache: 0 } }],
  ]) {
    const drafted = await runJobs(runner, [recycle, merged], jobs.slice(0, count), options);
    expect(drafted.map(({ tokens }) => tokens)).toEqual(expected.slice(0, count));
    expect(drafted.some(({ accepted }) => accepted > 0)).toBe(true);
  }

  const halves = expected.map((tokens) => tokens.slice(0, tokens.length >> 1));
  const resumed = jobs.map(({ sequence }, at) => ({
    sequence: { ...sequence, tokens: [...sequence.tokens, ...halves[at]] },
  }));
  expect((await runJobs(runner, [], resumed)).map(({ tokens }, at) => [...halves[at], ...tokens])).toEqual(expected);
});

it('gives no row to a node that the grammar forbids', async () => {
  const guesses = [...'x0123456789y'].map((digit) => ({ token: encode(digit)[0], chance: 0.08 }));
  const drafter = drafterFrom((_, path) => (path.length === 0 ? guesses : []));
  const [{ steps, up }] = await runJobs(
    runner,
    [drafter],
    [jobOf(grammarOf({ regex: '[0-2]{9}' }), 1, { treeSize: 12 })],
  );
  expect(up.find(({ proposal }) => proposal).proposal.tokens).toHaveLength(12);
  expect(steps.slice(1, 4).map(({ drafted }) => drafted)).toEqual([3, 3, 3]);
});

it.each(POLICIES)('verifies forced text in one pass, though the drafter has no guess, under %s', async (treePolicy) => {
  const jobs = [jobOf(grammarOf({ regex: '[ab]: the quick brown fox has it[.!]' }), 1, { treePolicy, treeSize: 32 })];
  await precompile(jobs);
  const [result] = await runJobs(runner, [drafterFrom(() => [])], jobs, { grammars: pool });
  expect(textOf(result)).toMatch(/^[ab]: the quick brown fox has it[.!]$/);
  expect(result.steps[1].accepted).toBe(encode(': the quick brown fox has it').length - 1);
});

it.each(['rejection', 'mars'])('keeps to the grammar under the rule %s', async (rule) => {
  const schemas = range(4).map(randomSchema);
  const jobs = schemas.map((schema, seed) => jobOf(grammarOfSchema(schema), seed, { treeSize: 6 }));
  for (const { sequence } of jobs)
    sequence.acceptance = { rule, threshold: rule === 'mars' ? 0.1 : undefined, replacement: false };
  await precompile(jobs);
  const drafter = new MergedModelDrafter(
    'model',
    small,
    TINY_VOCAB,
    new RecycleDrafter(new EvidenceStore(new NgramDrafter(), 0)),
  );
  const results = await runJobs(runner, [drafter], jobs, { grammars: pool });
  expect(results.map((result, at) => faultOf(schemas[at], textOf(result)))).toEqual(schemas.map(() => undefined));
  expect(results.some(({ accepted }) => accepted > 0)).toBe(true);
});
