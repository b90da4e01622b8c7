import { beforeAll, expect, it } from 'vitest';
import { AnswerHistory } from '../../../src/decoding/retrieval/answer-history.js';
import { MergedModelDrafter } from '../../../src/drafting/drafters/merged-model.js';
import { NgramDrafter } from '../../../src/drafting/drafters/ngram.js';
import { EvidenceStore } from '../../../src/drafting/drafters/parts/evidence.js';
import { RecycleDrafter } from '../../../src/drafting/drafters/recycle.js';
import { runnerOf, sharedTiny, TINY_VOCAB } from '../../support/checkpoints.js';
import { decodePlainly, runJobs, sequenceOf } from '../../support/engines.js';
import { withFixedLatency } from '../../support/latency.js';
import { range } from '../../support/random.js';

const folder = sharedTiny('llama');
let runner;
beforeAll(async () => {
  runner = withFixedLatency(await runnerOf(folder));
});

const recycler = (bytes = 1e6) =>
  new RecycleDrafter(
    new EvidenceStore(new NgramDrafter(undefined, bytes ? new AnswerHistory(bytes) : undefined), bytes),
  );
const request = (seed, more = {}) => ({ ...sequenceOf([5, 6, 7], 60, { temperature: 1, seed }, `s${seed}`), ...more });

/** Returns the tokens that each pass commits. The text must be plain decoding's. */
async function tokensPerPass(drafter, sequence, treeSize = 12) {
  const [{ tokens, steps, failure }] = await runJobs(runner, [drafter], [{ sequence, treeSize }]);
  expect(failure ?? tokens).toEqual(await decodePlainly(runner.model, sequence));
  return tokens.length / steps.length;
}

it("guesses new texts better than lookup, from the target's earlier logits", async () => {
  const meanOfLaterTexts = async (drafter) => {
    let sum = 0;
    for (const seed of range(8)) sum += (seed < 4 ? 0 : 0.25) * (await tokensPerPass(drafter, request(seed)));
    return sum;
  };
  const lookup = new NgramDrafter(undefined, new AnswerHistory(1e6));
  expect(await meanOfLaterTexts(recycler())).toBeGreaterThan(1.1 * (await meanOfLaterTexts(lookup)));
});

it('is sent the logits of rejected rows too', async () => {
  const drafter = recycler();
  const sent = [];
  const readLogits = drafter.readLogits.bind(drafter);
  drafter.readLogits = (sequence, rows) => sent.push(rows.length) && readLogits(sequence, rows);
  const [{ steps }] = await runJobs(runner, [drafter], [{ sequence: request(1), treeSize: 12 }]);
  expect(sent).toEqual(steps.slice(0, -1).map(({ drafted }) => drafted + 1));
  expect(steps.some(({ drafted, accepted }) => drafted > accepted)).toBe(true);
});

it('drafts a repeated request from its earlier answer, but only for the same key and only with a memory', async () => {
  const secondTime = async (drafter, cacheScope) => {
    await tokensPerPass(drafter, request(1, { cacheScope: 'first key' }));
    return tokensPerPass(drafter, request(1, { cacheScope }));
  };
  const cold = await tokensPerPass(recycler(), request(1));
  expect(await secondTime(recycler(), 'first key')).toBeGreaterThan(2.5 * cold);
  expect(await secondTime(recycler(), 'second key')).toBe(
    await tokensPerPass(recycler(), request(1, { cacheScope: 'second key' })),
  );
  expect(await secondTime(recycler(0), 'first key')).toBeLessThan(1.2 * cold);
});

it('grows trees of over 32 nodes along a prediction, when the rows are cheap', async () => {
  const sequence = { ...request(1), maxLength: 250 };
  const prediction = await decodePlainly(runner.model, sequence);
  const [{ tokens, steps }] = await runJobs(runner, [recycler()], [{ sequence: { ...sequence, prediction } }]);
  expect(tokens).toEqual(prediction);
  expect(Math.max(...steps.map(({ accepted }) => accepted))).toBeGreaterThan(32);
});

it('leaves a good draft model good, and lends a poor one what it knows', async () => {
  const merged = async (source, helper) =>
    new MergedModelDrafter('small', await runnerOf(source, 'q8', 'drafter'), TINY_VOCAB, helper);
  expect(await tokensPerPass(await merged(folder, recycler()), request(1), 6)).toBeGreaterThan(2.5);
  const poor = await merged(sharedTiny('qwen3'), recycler());
  const first = await tokensPerPass(poor, request(1), 6);
  for (const _ of range(3)) await tokensPerPass(poor, request(1), 6);
  expect(await tokensPerPass(poor, request(1), 6)).toBeGreaterThan(1.3 * first);
});
