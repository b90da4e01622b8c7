// The real target engine and edge loop, joined by a link whose delay is counted in the target's passes.

import { describe, expect, it } from 'vitest';
import { EdgeLoop } from '../../../src/drafting/edge/edge-loop.js';
import { TargetLoop } from '../../../src/target-worker/loop/target-loop.js';
import { runnerOf, sharedTiny } from '../../support/checkpoints.js';
import { decodePlainly, oracleDrafter, sequenceOf, targetOf } from '../../support/engines.js';
import { range } from '../../support/random.js';

/** So long that no real time counts beside it. */
const PASS_MS = 1e6;
const real = await runnerOf(sharedTiny('llama'));
const sequence = sequenceOf([5, 6, 7], 80, { seed: 4 });
const answer = await decodePlainly(real.model, sequence);

/** With `company`, an ordinary sequence shares the target. */
async function run(drafter, { lag, lockStep = false, company = false, passMs = PASS_MS }) {
  const verifyMs = range(17).map((nodes) => passMs * (1 + 0.03 * nodes));
  const runner = { ...real, latency: { shareMs: ({ rows }) => verifyMs[rows - 1], observe() {} } };
  const [wire, steps, trees, endedAt] = [[], [], [], []];
  let [turn, idle, verdicts] = [0, 0, 0];
  const post = (deliver) => wire.push({ deliver, due: turn + lag });
  const target = new TargetLoop(targetOf(runner), ({ failure, message, response, call }) => {
    if (failure) throw new Error(failure.message);
    const news = message?.verdict && { tokens: message.verdict.tokens, verifyMs, roundTripMs: 2 * lag * passMs };
    if (news) post(() => loop.receive({ task: 0, type: 'news', news }));
    if (news) verdicts++;
    if (call === 0) steps.push(...response.steps);
    if (response && response.finishReason !== 'FINISH_REASON_UNSPECIFIED') endedAt[call] = turn;
  });
  const loop = new EdgeLoop(drafter, ({ tree, failure }) => {
    if (failure) throw new Error(failure.message);
    trees.push(tree);
    post(() => target.receive({ type: 'exchange', stream: 0, message: { handle: 0, tree } }));
  });
  await loop.receive({ task: 0, type: 'start', spec: { sequence, lockStep, treePolicy: 'auto', treeSize: 'auto' } });
  target.receive({ type: 'decode', call: 0, request: { sequence, wait: lockStep ? 'WAIT_ASIDE' : 'WAIT_NEVER' } });
  const other = { sequence: sequenceOf([9], 20, {}, 'b'), wait: 'WAIT_NEVER' };
  if (company) target.receive({ type: 'decode', call: 1, request: other });
  const attach = { sequence: 'a', attempt: 1, known: 3, speculator: '' };
  target.receive({ type: 'exchange', stream: 0, message: { handle: 0, attach } });
  for (; endedAt[0] === undefined; turn++) {
    if ((await target.step()) > 0) idle++;
    while (wire[0]?.due <= turn) {
      await wire.shift().deliver();
      while (await loop.step());
    }
  }
  expect(steps.flatMap(({ tokens }) => tokens)).toEqual(answer);
  return { turns: turn, passes: steps.length, idle, trees, endedAt, verdicts };
}

const sometimesWrong = () => oracleDrafter(answer, (token, index) => (index % 20 === 19 ? token + 1 : token));

describe('an edge client', () => {
  it('keeps the target busy over a slow link, and beats both lock-step and plain decoding', async () => {
    const ahead = await run(sometimesWrong(), { lag: 1 });
    const lockStep = await run(sometimesWrong(), { lag: 3, lockStep: true });
    const far = await run(sometimesWrong(), { lag: 3 });
    expect([ahead.idle, far.idle]).toEqual([0, 0]);
    expect(ahead.turns).toBeLessThan(answer.length / 2);
    expect(far.turns).toBeLessThan(lockStep.turns);
    expect(lockStep.passes).toBeLessThan(far.passes);
    expect(lockStep.idle).toBeGreaterThan(0);
  });

  it('sends nothing that cannot come in time', async () => {
    const { trees, turns, verdicts } = await run(sometimesWrong(), { lag: 20, passMs: 30 });
    expect(trees.filter(({ nodes }) => nodes.length > 0)).toEqual([]);
    expect(turns).toBe(answer.length);
    // And it asks to be told less often.
    expect(trees.at(-1).stride).toBe(8);
    expect(verdicts).toBeLessThan(answer.length - 20);
  });

  it('takes more nodes along on a slower link, in lock-step', async () => {
    const unsure = () => ({
      name: 'unsure',
      expand: async ([{ paths }]) => [paths.map(() => [0.4, 0.1, 0.05].map((chance, token) => ({ token, chance })))],
    });
    const [near, far] = [
      await run(unsure(), { lag: 0, lockStep: true }),
      await run(unsure(), { lag: 4, lockStep: true }),
    ];
    expect(far.trees[0].nodes.length).toBeGreaterThan(near.trees[0].nodes.length);
  });

  it('never holds up the rest of the batch, even in lock-step', async () => {
    const { endedAt } = await run(sometimesWrong(), { lag: 5, lockStep: true, company: true });
    expect(endedAt[1]).toBe(19);
  });
});
