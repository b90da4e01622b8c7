import { beforeAll, expect, it, vi } from 'vitest';
import { TargetLoop } from '../../../src/target-worker/loop/target-loop.js';
import { runnerOf, sharedTiny } from '../../support/checkpoints.js';
import { decodePlainly, sequenceOf, targetOf } from '../../support/engines.js';

const sequence = sequenceOf([5, 6, 7], 30);
let runner;
let answer;
beforeAll(async () => {
  runner = await runnerOf(sharedTiny('gpt2'));
  answer = await decodePlainly(runner.model, sequence);
});

/** A target that has committed one token, with a drafter attached by hand. */
async function attached(wait, decoded = sequence) {
  const outputs = [];
  const engine = new TargetLoop(targetOf(runner), (output) => outputs.push(output));
  const up = (message) => engine.receive({ type: 'exchange', stream: 1, message: { handle: 4, ...message } });
  engine.receive({ type: 'decode', call: 0, request: { sequence: decoded, wait } });
  up({ attach: { sequence: 'a', attempt: 1, known: 3 } });
  await engine.step();
  const propose = ({ tokens = [], parents = tokens.map((_, node) => node - 1), ...rest }) =>
    up({
      proposal: {
        base: 4,
        assumed: [],
        rest: 0,
        cue: 0,
        drafter: 'x',
        passMs: 0,
        otherMs: 0,
        tokens,
        parents,
        ...rest,
      },
    });
  const verdicts = () =>
    outputs.flatMap(({ message }) => (message?.verdict?.tokens.length ? [message.verdict.tokens] : []));
  return { engine, outputs, up, propose, verdicts };
}

it('re-roots a late proposal on what it has committed since', async () => {
  const { engine, propose, verdicts } = await attached('WAIT_NEVER');
  await engine.step();
  await engine.step();
  propose({ tokens: answer.slice(1, 6) });
  await engine.step();
  expect(verdicts().at(-1)).toEqual(answer.slice(3, 7));
});

it('keeps proposals that assume unconfirmed tokens, and uses the one that comes true', async () => {
  const { engine, propose, verdicts } = await attached('WAIT_NEVER');
  propose({ assumed: answer.slice(1, 3), tokens: answer.slice(3, 5) });
  propose({ assumed: [answer[1], answer[2] + 1], tokens: [1, 2] });
  await engine.step();
  expect(verdicts().at(-1)).toEqual(answer.slice(1, 6));
});

it('waits for a proposal, even an empty one, but not for a drafter that has left', async () => {
  const { engine, propose } = await attached('WAIT_ALWAYS');
  expect(await engine.step()).toBe(Infinity);
  propose({});
  expect([await engine.step(), await engine.step()]).toEqual([0, Infinity]);
  engine.receive({ type: 'hang-up', stream: 1 });
  expect([await engine.step(), await engine.step()]).toEqual([0, 0]);
});

it('waits out one deadline, and no more until the drafter is heard from', async () => {
  let now = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now);
  const { engine, propose } = await attached('WAIT_DEADLINE');
  now += 400;
  const left = await engine.step();
  expect(left).toBeGreaterThanOrEqual(600);
  now += left + 1;
  expect([await engine.step(), await engine.step()]).toEqual([0, 0]);
  propose({});
  expect(await engine.step()).toBeGreaterThan(0);
  clock.mockRestore();
});

it('neither waits nor reports during a rest', async () => {
  const { engine, propose, verdicts } = await attached('WAIT_ALWAYS');
  propose({ rest: 5 });
  while ((await engine.step()) === 0);
  expect(verdicts()).toEqual([answer.slice(0, 1), answer.slice(1, 6)]);
});

it('ends a rest on its cue: the first repeated pair', async () => {
  const looping = sequenceOf([5, 6, 7], 60, { frequencyPenalty: -1, topK: 3 });
  const tokens = [5, 6, 7, ...(await decodePlainly(runner.model, looping))];
  const pairs = tokens.map((token, at) => `${tokens[at - 1]} ${token}`);
  const repeatAt = pairs.findIndex((pair, at) => pairs.indexOf(pair) < at);
  expect(repeatAt).toBeGreaterThan(4);
  const { engine, propose, verdicts } = await attached('WAIT_ALWAYS', looping);
  propose({ rest: 59, cue: 2 });
  while ((await engine.step()) === 0);
  expect(verdicts().at(-1)).toEqual(tokens.slice(4, repeatAt + 1));
});

it.each([
  [{ tokens: [300] }, 'token 300 is outside'],
  [{ tokens: [1, 2], parents: [1, 0] }, 'not an earlier node'],
  [{ assumed: [999] }, 'assumes a token outside'],
  [{ base: 9 }, 'only 4 tokens are committed'],
  [{ passMs: Number.NaN }, 'not finite'],
  [{ tokens: [1], notes: [{}] }, '1 notes for a root and 1 nodes'],
  [{ notes: [{ draws: { support: [1], weights: [0], drawn: [0] } }] }, 'a positive weight'],
  [{ notes: [{ draws: { support: [1, 1], weights: [1, 1], drawn: [0] } }] }, 'distinct tokens'],
  [{ notes: [{ draws: { support: [1], weights: [1], drawn: [1] } }] }, 'not in its q'],
  [{ probes: [{ ids: [300] }] }, 'a probe is empty, or has a token outside'],
  [{ probes: [{ ids: new Array(65).fill(1) }] }, 'the limit is 64'],
])('ends the stream for %j, and finishes the sequence without it', async (proposal, cause) => {
  const { engine, outputs, propose } = await attached('WAIT_ALWAYS');
  propose(proposal);
  expect(outputs.at(-1)).toMatchObject({
    type: 'hang-up',
    stream: 1,
    failure: { code: 'INVALID_ARGUMENT', message: expect.stringContaining(cause) },
  });
  while ((await engine.step()) === 0);
  expect(outputs.flatMap(({ response }) => response?.steps ?? []).flatMap(({ tokens }) => tokens)).toEqual(answer);
});

it('ends the stream for a drafted beam of the wrong length', async () => {
  const { outputs, up } = await attached('WAIT_ALWAYS');
  up({ beams: { depth: 1, drafter: '', steps: [{ chosen: 1, beams: [{ tokens: [1], score: 0 }] }] } });
  expect(outputs.at(-1).failure.message).toMatch(/each beam of step 0 needs 2 tokens/);
});

it('refuses arc without a calibration', async () => {
  const { outputs } = await attached('WAIT_NEVER', { ...sequence, acceptance: { rule: 'arc' } });
  expect(outputs[0].failure.message).toMatch(/a calibration for arc; start one with --calibration/);
});

it('closes a handle for another attempt, and drops a proposal for a cancelled sequence', async () => {
  const { engine, outputs, up, propose } = await attached('WAIT_ALWAYS');
  up({ handle: 9, attach: { sequence: 'a', attempt: 2, known: 3 } });
  engine.receive({ type: 'cancel', call: 0 });
  propose({ tokens: [1] });
  expect(outputs.slice(-2).map(({ message }) => message)).toEqual([
    { handle: 9, closed: { tokens: [] } },
    { handle: 4, closed: { tokens: [] } },
  ]);
  expect(await engine.step()).toBe(Infinity);
});

it.each([{ tokens: [5, 6, 300] }, { maxLength: 321 }, { maxLength: 3 }, { promptLength: 0 }, { sampling: null }])(
  'refuses a sequence with %j',
  (change) => {
    const outputs = [];
    new TargetLoop(targetOf(runner), (output) => outputs.push(output)).receive({
      type: 'decode',
      call: 3,
      request: { sequence: { ...sequence, ...change } },
    });
    expect(outputs).toMatchObject([{ type: 'failed', call: 3, failure: { code: 'INVALID_ARGUMENT' } }]);
  },
);
