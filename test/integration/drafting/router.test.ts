// The target's costs are fixed here, so that what is chosen does not depend on the machine.
import { beforeAll, describe, expect, it } from 'vitest';
import { NgramDrafter } from '../../../src/drafting/drafters/ngram.js';
import { DraftLoop } from '../../../src/drafting/loop/draft-loop.js';
import { DrafterRouter } from '../../../src/drafting/routing/drafter-router.js';
import { randomLlama, runnerOf } from '../../support/checkpoints.js';
import { decodePlainly, drafterFrom, oracleDrafter, runJobs, sequenceOf } from '../../support/engines.js';
import { range } from '../../support/random.js';

/** A pass takes a second, and each further row a tenth. */
const latency = { observe() {}, shareMs: ({ rows }, batch) => (900 + 100 * rows * batch) / batch };
const sequence = sequenceOf([1, 2, 3], 380);
let runner;
let answer;
beforeAll(async () => {
  runner = { ...(await runnerOf(randomLlama())), latency };
  answer = await decodePlainly(runner.model, sequence);
});

const costing = (name, passMs, alter, catchUpMs = 0) =>
  oracleDrafter(answer, alter, { name, cost: () => ({ passMs, catchUpMs }) });
const wrong = (token) => (token + 1) % 300;
const run = async (drafters, job = sequence) => (await runJobs(runner, drafters, [{ sequence: job }]))[0];
const share = (steps, name) => steps.filter(({ drafter }) => drafter === name).length / steps.length;

it('drafts deep with a good, cheap drafter', async () => {
  const { steps } = await run([costing('good', 50)]);
  expect(380 / steps.length).toBeGreaterThan(8);
});

it('never asks a drafter that is slower than the target, or whose catching up would not be repaid', async () => {
  for (const drafter of [costing('slow', 1100), costing('behind', 50, undefined, 1e6)]) {
    const { drafted, up } = await run([drafter]);
    expect(drafted).toBe(0);
    expect(up.length).toBeLessThan(25);
  }
});

it('moves to the drafter that is measured to gain more', async () => {
  const { steps } = await run([costing('cheap but poor', 100, wrong), costing('good', 150)]);
  expect(steps[1].drafter).toBe('cheap but poor');
  expect(share(steps.slice(-20), 'good')).toBeGreaterThan(0.9);
});

it('asks more of a speculator before it starts than once it is drafting', () => {
  // It promises 1.13 times the plain rate.
  const plain = { name: 'plain', firstGuess: 0.58, cost: () => ({ passMs: 35, catchUpMs: 0 }) };
  const follower = { ...plain, follows: { speculator: 'eagle' } };
  const situation = { sequence, batch: 1, costs: { verifyMs: [100, 110], channelMs: 0 } };
  const chosen = (drafter, incumbent) =>
    new DrafterRouter().choosePrefiller({ ...situation, drafters: [drafter], currentDrafter: incumbent });
  expect([chosen(plain), chosen(follower), chosen(follower, follower)]).toEqual([plain, undefined, follower]);
});

it('takes a sure free guess over a costly drafter', async () => {
  const { steps } = await run([oracleDrafter(answer, undefined, { name: 'free' }), costing('costly', 400)]);
  expect(share(steps, 'free')).toBeGreaterThan(0.85);
});

it('loses under 5% to a drafter that is confident and always wrong', async () => {
  const { steps, accepted } = await run([oracleDrafter(answer, wrong)]);
  const spent = steps.reduce((sum, { drafted }) => sum + latency.shareMs({ rows: 1 + drafted }, 1), 0);
  expect(accepted).toBe(0);
  expect(spent / (380 * 1000)).toBeLessThan(1.05);
});

it('shrinks the trees step by step as the batch grows, down to none', async () => {
  const nodesPerRound = async (batch) => {
    const crowded = { ...runner, latency: { ...latency, shareMs: (load) => latency.shareMs(load, batch) } };
    const [{ drafted, steps }] = await runJobs(
      crowded,
      [costing('good', 200 / batch + 30)],
      [{ sequence: { ...sequence, maxLength: 60 } }],
    );
    return drafted / steps.length;
  };
  const sizes = [];
  for (const batch of [1, 5, 10, 64]) sizes.push(await nodesPerRound(batch));
  expect(sizes).toEqual(sizes.toSorted((a, b) => b - a));
  expect(new Set(sizes).size, `${sizes}`).toBe(4);
  expect(sizes.at(-1)).toBe(0);
});

it("prices a drafter's pass by the sequences that join it, and not by the whole batch", async () => {
  const sharing = async (joiners) => {
    const batches = [];
    const cost = ({ promptLength }, batch) =>
      batches.push(batch) && { passMs: promptLength <= joiners ? 10 : Infinity, catchUpMs: 0 };
    const jobs = range(4).map((index) => ({ sequence: sequenceOf(range(index + 1), 80, {}, `s${index}`) }));
    const right = new Map();
    for (const { sequence } of jobs) right.set(sequence.promptLength, await decodePlainly(runner.model, sequence));
    const guess = ({ tokens, promptLength }, path) => [
      { token: right.get(promptLength)[tokens.length + path.length - promptLength], chance: 0.95 },
    ];
    await runJobs(runner, [drafterFrom(guess, { cost })], jobs);
    return batches[batches.length >> 1];
  };
  expect(await sharing(1)).toBeLessThan(1.5);
  expect(await sharing(4)).toBeGreaterThan(3);
});

it('tells each sequence the costs of the batch that it is in', async () => {
  const jobs = range(4).map((index) => ({ sequence: sequenceOf([1], 5, {}, `s${index}`) }));
  const results = await runJobs(runner, [new NgramDrafter()], jobs);
  expect(results[3].down[0].verdict.costs.verifyMs.slice(0, 2)).toEqual([325, 425]);
});

it('spares the target the round trips to n-gram lookup until the text repeats itself', async () => {
  const fresh = await run([new NgramDrafter()]);
  expect(fresh.up.length).toBeLessThan(190);
  const looping = await run([new NgramDrafter()], sequenceOf([1, 2, 3], 380, { frequencyPenalty: -2 }));
  expect(380 / looping.steps.length).toBeGreaterThan(3);
});

describe('after drafting has lost time', () => {
  const costs = { verifyMs: [10, 12, 14, 16, 18], channelMs: 1 };
  const wrong = drafterFrom(() => [{ token: 1, chance: 0.99 }]);

  /** Plays the target for these 64-token sequences, with every draft wrong. Returns how many nodes each was sent. */
  async function play(loop, sent, count) {
    const sequences = Array.from({ length: count }, () => ({ handle: sent.handles++, left: 64, nodes: 0 }));
    for (const { handle } of sequences)
      loop.receive({
        type: 'draft',
        handle,
        request: { sequence: sequenceOf([5], 64), drafter: 'auto', treePolicy: 'auto' },
      });
    while (sequences.some(({ left }) => left > 0)) {
      for (const sequence of sequences.filter(({ left }) => left > 0)) {
        const { handle } = sequence;
        const proposal = sent.proposals.get(handle);
        const tokens = new Array(Math.max(1, proposal?.rest ?? 0)).fill(7);
        sequence.nodes += proposal?.tokens.length ?? 0;
        sequence.left -= tokens.length;
        loop.receive({
          type: 'exchange',
          message: sequence.left > 0 ? { handle, verdict: { tokens, costs } } : { handle, closed: {} },
        });
      }
      while ((await loop.step()) === 0);
    }
    return sequences.map(({ nodes }) => nodes);
  }

  it.each([16, 2, 1])('drafts again within two short requests, after %i at once', async (burst) => {
    const sent = { handles: 0, proposals: new Map() };
    const loop = new DraftLoop(
      [wrong],
      ({ message }) => message?.proposal && sent.proposals.set(message.handle, message.proposal),
    );
    const during = await play(loop, sent, burst);
    // Four nodes in every round would be about 250.
    expect(Math.max(...during)).toBeLessThan(100);
    const after = [];
    for (let request = 0; request < 8; request++) after.push(...(await play(loop, sent, 1)));
    expect(after.map((nodes) => (nodes > 0 ? 'drafted' : 'rested')).join()).not.toMatch(/rested,rested/);
  });
});
