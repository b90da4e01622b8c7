import fc from 'fast-check';
import { beforeAll, describe, expect, it, vi } from 'vitest';
import { unpackCandidates } from '../../../src/decoding/early-exit.js';
import { TREE_POLICIES } from '../../../src/decoding/policies/index.js';
import { NgramDrafter } from '../../../src/drafting/drafters/ngram.js';
import { SelfDrafter } from '../../../src/drafting/drafters/self.js';
import { ActivityRecorder } from '../../../src/worker/activity-recorder.js';
import {
  runnerOf,
  runnerWithAddOns,
  scenarios,
  sharedTiny,
  sourceOf,
  specOf,
  TINY_VOCAB,
} from '../../support/checkpoints.js';
import { decodePlainly, drafterFrom, oracleDrafter, runJobs, sequenceOf } from '../../support/engines.js';
import { randomTokens, range, seeded } from '../../support/random.js';
import { draftersOf, speculatorSpec, storedSpeculator, trainedSpec } from '../../support/speculators.js';

const mirror = (guide = 'both', kappa = 8) => ({ schedule: 'mirror', guide, kappa, competes: false });
const withExit = (folder, more = {}) => runnerWithAddOns(specOf(folder, { exit: { layer: 1 }, ...more }));
const count = (results, name) =>
  results.flatMap(({ steps }) => steps).filter(({ rendezvous }) => rendezvous === `RENDEZVOUS_${name}`).length;
const CHAIN = { treePolicy: 'chain', treeSize: 3 };

it.each([
  ['gpt2', 'f32', 1],
  ['llama', 'q8', 1],
  ['qwen3', 'f32', 2],
])(
  "gives plain decoding's tokens for %s in %s and %i shards, however far the rollouts get",
  async (family, precision, shards) => {
    const folder = sharedTiny(family);
    const [runner, small] = [await withExit(folder, { precision, shards }), await runnerOf(folder, 'q4', 'drafter')];
    const job = fc.record({
      length: fc.constantFrom(1, 9, 40),
      tokens: fc.integer({ min: 1, max: 30 }),
      sampling: fc.record({
        seed: fc.nat(),
        temperature: fc.constantFrom(0, 0.7),
        topK: fc.constantFrom(0, 5),
        presencePenalty: fc.constantFrom(0, 1),
        endTokens: fc.constantFrom([], range(8)),
      }),
      treePolicy: fc.constantFrom(...Object.keys(TREE_POLICIES)),
      treeSize: fc.constantFrom(undefined, 1, 3, 12),
    });
    const scenario = fc.record({
      jobs: fc.array(job, { minLength: 1, maxLength: 5 }),
      guide: fc.constantFrom('both', 'drafter', 'exit'),
      wait: fc.constantFrom('WAIT_ALWAYS', 'WAIT_ALWAYS', 'WAIT_NEVER'),
      maxLag: fc.constantFrom(0, 0, 3),
      maxPasses: fc.constantFrom(2, 5, 30),
      seed: fc.nat(1e6),
    });
    const all = [];
    const check = async ({ jobs, guide, wait, maxLag, maxPasses, seed }) => {
      const random = seeded(seed);
      const prepared = jobs.map(({ length, tokens, sampling, ...tree }, index) => ({
        ...tree,
        sequence: sequenceOf(randomTokens(length, TINY_VOCAB, seed + index), tokens, sampling, `s${index}`),
      }));
      const answers = [];
      for (const { sequence } of prepared) answers.push(await decodePlainly(runner.model, sequence));
      const results = await runJobs(
        runner,
        [new NgramDrafter(), new SelfDrafter('self', small, TINY_VOCAB)],
        prepared,
        {
          ...{ wait, overlap: mirror(guide) },
          lag: () => Math.floor(random() * maxLag),
          passes: () => Math.ceil(random() * maxPasses),
        },
      );
      expect(results.map(({ tokens, failure }) => failure ?? tokens)).toEqual(answers);
      expect(small.model.caches.bytes).toBe(0);
      all.push(...results);
    };
    await fc.assert(fc.asyncProperty(scenario, check), { numRuns: scenarios(30) });
    for (const name of ['HIT', 'LATE', 'MISS']) expect(count(all, name), name).toBeGreaterThan(3);
    runner.release();
  },
);

describe('the rendezvous', () => {
  const sequence = sequenceOf([5, 6, 7], 61, { temperature: 0.7, seed: 3 });
  let folder;
  let runner;
  let answer;
  beforeAll(async () => {
    folder = sharedTiny('llama');
    runner = await withExit(folder);
    answer = await decodePlainly(runner.model, sequence);
  });
  const run = (drafter, options, tree = CHAIN) => runJobs(runner, [drafter], [{ sequence, ...tree }], options);

  it('has the next tree at the target when the verdict falls, and drafts afresh only after a miss', async () => {
    const perfect = await run(oracleDrafter(answer), { overlap: mirror('drafter') });
    expect(perfect[0].steps.map(({ tokens }) => tokens.length)).toEqual([1, ...new Array(15).fill(4)]);
    expect([count(perfect, 'HIT'), count(perfect, 'MISS')]).toEqual([14, 0]);
    expect(perfect[0].up.filter(({ proposal }) => proposal && proposal.origin !== 'ORIGIN_AHEAD')).toHaveLength(1);

    const flawed = await run(
      oracleDrafter(answer, (token, index) => (index === 10 || index === 30 ? token + 1 : token)),
      { overlap: mirror('drafter') },
    );
    expect([flawed[0].tokens, count(flawed, 'MISS'), count(flawed, 'LATE')]).toEqual([answer, 2, 0]);
  });

  it('finishes a rollout that the verdict overtook, without repeating a pass', async () => {
    const asked = [];
    const drafter = drafterFrom(({ tokens, promptLength }, path) => {
      asked.push(tokens.length + path.length);
      return [{ token: answer[asked.at(-1) - promptLength], chance: 0.95 }];
    });
    const results = await run(drafter, { overlap: mirror('drafter'), passes: () => 2 });
    expect(count(results, 'LATE')).toBeGreaterThan(5);
    expect(asked).toEqual([...new Set(asked)]);
  });

  it("sends the exit's best κ for each position before the suffix runs, and the drafter starts on them then", async () => {
    // One timeline for both, and for the wire, so that its order is the order of events.
    const timeline = ActivityRecorder.forWorker();
    const self = new SelfDrafter('self', await runnerOf(folder, 'q4', 'drafter'), TINY_VOCAB);
    const onFlush = (message) => message?.verifying?.exit.length && timeline.add('wire', 0);
    const [{ down }] = await run(self, { overlap: mirror('exit', 5), timeline, drafts: timeline, onFlush });
    const exits = down.flatMap(({ verifying }) => (verifying?.exit.length ? verifying : []));
    const kinds = timeline
      .take()
      .map(({ kind }) => kind)
      .join(' ');
    expect(kinds.match(/prefix wire exit suffix/g)).toHaveLength(exits.length);
    for (const { tokens, exit } of exits) {
      expect(exit.map((candidates) => candidates.tokens.length)).toEqual(new Array(tokens.length + 1).fill(5));
      expect(unpackCandidates(exit[0]).reduce((sum, { chance }) => sum + chance, 0)).toBeLessThan(1.01);
    }
    expect(kinds.match(/suffix commit rollout/g).length).toBeGreaterThan(10);
    expect(kinds).not.toMatch(/draft rollout/);
  });

  it('never falls back more with a larger κ on a fixed trace', async () => {
    const fallbacks = [];
    for (const kappa of [1, 2, 4, 8]) {
      // Always wrong, so every round ends at its root whatever κ is.
      const results = await run(
        oracleDrafter(answer, (token) => (token + 1) % TINY_VOCAB),
        { overlap: mirror('exit', kappa) },
        { ...CHAIN, treeSize: 1 },
      );
      expect(results[0].steps).toHaveLength(answer.length);
      fallbacks.push(count(results, 'MISS'));
    }
    expect(fallbacks).toEqual(fallbacks.toSorted((a, b) => b - a));
    expect(fallbacks[3]).toBeLessThan(fallbacks[0]);
  });

  it('sends fewer candidates in a large batch', async () => {
    const wide = await withExit(folder, { sequences: 16 });
    const jobs = range(16).map((index) => ({ ...CHAIN, sequence: { ...sequence, id: `s${index}`, maxLength: 16 } }));
    const [{ down }] = await runJobs(wide, [oracleDrafter(answer)], jobs, { overlap: mirror() });
    expect(new Set(down.flatMap(({ verifying }) => verifying?.exit.map(({ tokens }) => tokens.length) ?? []))).toEqual(
      new Set([4]),
    );
  });

  it("keeps a model drafter's rollout when it is committed, and guesses on from it as if afresh", async () => {
    const small = await runnerOf(folder, 'f32', 'drafter');
    const [kept, fresh] = range(2).map(() => new SelfDrafter('self', small, TINY_VOCAB));
    const text = { ...sequence, tokens: [5, 6, 7] };
    const tokensAfter = async (drafter, paths) =>
      (await drafter.expand([{ sequence: text, paths, width: 6 }]))[0].map((row) => row.map(({ token }) => token));
    await tokensAfter(kept, [[9], [1, 9], [1, 2, 8], [1, 2, 3, 4]]);
    text.tokens.push(1, 2);
    kept.commit(text, 3);
    const paths = [[], [8], [3, 4]];
    const afresh = await tokensAfter(fresh, paths);
    const pass = vi.spyOn(small.model, 'pass');
    expect(await tokensAfter(kept, paths)).toEqual(afresh);
    expect(pass).not.toHaveBeenCalled();
    expect(
      await tokensAfter(kept, [
        [3, 4, 5],
        [8, 1],
      ]),
    ).toEqual(
      await tokensAfter(fresh, [
        [3, 4, 5],
        [8, 1],
      ]),
    );
  });
});

it.each([
  ['moa0-llama', 'llama'],
  ['eagle-gpt2', 'gpt2'],
])('rolls out with %s, which has no features past the verdict before', async (name, family) => {
  const [folder, speculator] = [sharedTiny(family), storedSpeculator(name)];
  const runner = await withExit(folder, { speculators: [{ source: sourceOf(speculator), precision: 'f32' }] });
  const sequence = sequenceOf([5, 6, 7], 200, { temperature: 0.7, seed: 1 });
  const drafters = await draftersOf([speculatorSpec(trainedSpec(folder, speculator))]);
  const results = await runJobs(runner, drafters, [{ sequence, treeSize: 4 }], { overlap: mirror() });
  expect(results[0].tokens).toEqual(await decodePlainly(runner.model, sequence));
  expect(
    results[0].steps.filter(({ rendezvous, accepted }) => rendezvous === 'RENDEZVOUS_HIT' && accepted > 0).length,
  ).toBeGreaterThan(2);
});
