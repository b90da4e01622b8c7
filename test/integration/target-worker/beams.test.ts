// Beam search in the real engines.

import { beforeAll, describe, expect, it } from 'vitest';
import { packItems, sortItems } from '../../../src/decoding/beams/catalogue.js';
import { ModelDrafter } from '../../../src/drafting/drafters/model-drafter.js';
import { NgramDrafter } from '../../../src/drafting/drafters/ngram.js';
import { BeamPlanner } from '../../../src/drafting/loop/beam-planner.js';
import { expected, runnerOf, sharedTiny, TINY_VOCAB } from '../../support/checkpoints.js';
import { drafterFrom, runJobs, searchOf, sequenceOf } from '../../support/engines.js';
import { randomTokens, range, seeded, softmax } from '../../support/random.js';
import { draftersOf, speculatorSpec, storedSpeculator, targetWith, trainedSpec } from '../../support/speculators.js';

const PROMPT = [5, 60, 17, 203, 44];
const [model, eagleFolder] = [sharedTiny('gpt2'), storedSpeculator('eagle-gpt2')];
let runner;
let twin;
beforeAll(async () => {
  runner = await targetWith(model, [eagleFolder]);
  twin = new ModelDrafter('twin', await runnerOf(model, 'f32', 'drafter'), TINY_VOCAB);
});

async function search(sequence, drafters = [], options = {}, target = runner) {
  const [{ search: result, failure }] = await runJobs(target, drafters, [{ sequence }], options);
  expect(failure).toBeUndefined();
  return result;
}

function expectSame({ beams }, { beams: wanted }) {
  expect(beams.map(({ tokens }) => tokens)).toEqual(wanted.map(({ tokens }) => tokens));
  for (const [at, { score }] of beams.entries()) expect(score).toBeCloseTo(wanted[at].score, 3);
}

async function scoreOf(tokens) {
  const [rows] = (await runner.model.read([...PROMPT, ...tokens.slice(0, -1)], tokens.length)).logits;
  return rows.reduce((sum, row, at) => sum + Math.log(softmax(row)[tokens[at]]), 0);
}

it.each(['gpt2', 'mistral'])(
  "finds transformers' sequences and scores in %s, with and without an end token",
  async (family) => {
    const target = await runnerOf(sharedTiny(family));
    for (const { prompt, beams, count, end, sequences, scores } of expected('beams')[family]) {
      const found = await search(
        searchOf(prompt, beams, count, { endTokens: end === null ? [] : [end] }),
        [],
        {},
        target,
      );
      expectSame(found, { beams: sequences.map((tokens, at) => ({ tokens, score: scores[at] })) });
    }
  },
);

describe.each([1, 5, 20])('strict verification of %i beams', (width) => {
  const settings = { draftSteps: 3, draftBeams: width + 2 };

  it("gives plain search's result with a random drafter, late messages, lookup and a speculator", async () => {
    const [plain, random] = [await search(searchOf(PROMPT, width, 9)), seeded(width)];
    const noise = drafterFrom(() =>
      randomTokens(60, TINY_VOCAB, 1e6 * random()).map((token) => ({ token, chance: random() })),
    );
    const [eagle] = await draftersOf([speculatorSpec(trainedSpec(model, eagleFolder))]);
    const late = { wait: 'WAIT_NEVER', lag: () => Math.floor(2 * random()) };
    for (const [drafter, options] of [[noise], [twin, late], [new NgramDrafter()], [eagle]]) {
      const found = await search(searchOf(PROMPT, width, 9, settings), [drafter], options);
      expectSame(found, plain);
      if (drafter === noise || drafter === eagle) expect(found.stats.drafted).toBeGreaterThan(0);
    }
    expect(twin.usage().cacheBytes + eagle.usage().cacheBytes).toBe(0);
  });

  it.each([1, 2, 3])('takes ⌈L/(γ+1)⌉ passes for L steps when the target drafts %i of them', async (draftSteps) => {
    const { stats } = await search(searchOf(PROMPT, width, 11, { ...settings, draftSteps }), [twin]);
    expect(stats).toMatchObject({ steps: 10, rounds: Math.ceil(10 / (draftSteps + 1)), relaxed: 0, drafter: 'twin' });
  });
});

it('searches in a batch with texts, and goes on after it is preempted for their memory', async () => {
  const texts = range(2).map((seed) => sequenceOf(PROMPT, 170, { seed }, `text ${seed}`));
  const [sequence, limits] = [
    searchOf(PROMPT, 2, 180),
    { kvCacheBytes: 640 * runner.model.bytesPerToken, prefixCache: 0 },
  ];
  let preemptions = 0;
  const onTurn = (target) => {
    preemptions = target.status().target.preemptions;
  };
  const results = await runJobs(
    runner,
    [],
    [...texts, sequence].map((each) => ({ sequence: each })),
    { limits, onTurn },
  );
  expect(preemptions).toBeGreaterThan(0);
  expectSame(results[2].search, await search(sequence));
});

describe('with a catalogue', () => {
  const random = seeded(3);
  const items = sortItems(
    range(40).map((seed) => ({ tokens: randomTokens(1 + Math.floor(4 * random()), 5, seed + 1e5 * seed) })),
  ).map(({ tokens }) => tokens);
  const catalogue = Buffer.from(packItems(items));

  it('ranks every item as brute force does if there are beams enough, though some are prefixes of others', async () => {
    const beams = [];
    for (const tokens of items) beams.push({ tokens, score: await scoreOf(tokens) });
    expect(items.some((item) => items.some((other) => other.join().startsWith(`${item},`)))).toBe(true);
    expectSame(await search(searchOf(PROMPT, 64, 4, { catalogue })), {
      beams: beams.sort((a, b) => b.score - a.score),
    });
  });

  it('gives the same items when they are drafted', async () => {
    const drafted = await search(searchOf(PROMPT, 20, 4, { catalogue, draftSteps: 2 }), [twin]);
    expectSame(drafted, await search(searchOf(PROMPT, 20, 4, { catalogue })));
    expect(drafted.stats.rounds).toBeLessThan(drafted.stats.steps);
  });

  it('gives valid items with their true scores under relaxed verification', async () => {
    const { beams } = await search(searchOf(PROMPT, 6, 4, { catalogue, relaxed: true, draftSteps: 2 }), [twin]);
    expect(new Set(beams.map(({ tokens }) => tokens.join())).size).toBe(6);
    for (const { tokens, score } of beams) {
      expect(items).toContainEqual(tokens);
      expect(score).toBeCloseTo(await scoreOf(tokens), 3);
    }
  });
});

it('accepts every relaxed step when q is p, and counts the beams that were not the best', async () => {
  const lists = new Set();
  for (const seed of range(4)) {
    const sequence = searchOf(PROMPT, 3, 9, { relaxed: true, seed, draftSteps: 3, draftBeams: 3 });
    const { beams, stats } = await search(sequence, [twin]);
    expect([stats.rounds, stats.relaxed > 0]).toEqual([2, true]);
    lists.add(beams[0].tokens.join());
  }
  expect(lists.size).toBeGreaterThan(1);
});

it('drafts by itself where rows are free, and not where each costs a pass', () => {
  const planner = new BeamPlanner({}, 10, 13);
  const stepsAt = (rowMs) =>
    planner.steps(
      { verifyMs: range(17).map((nodes) => 10 + rowMs * nodes), channelMs: 0 },
      { passMs: 1, catchUpMs: 0 },
      4,
    );
  expect([stepsAt(0), stepsAt(10)]).toEqual([3, 0]);
});
