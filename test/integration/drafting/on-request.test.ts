// Drafters that `auto` does not weigh, and that are loaded only when a request names them.
import { beforeAll, expect, it, vi } from 'vitest';
import { DraftLoop } from '../../../src/drafting/loop/draft-loop.js';
import { chooseDrafters } from '../../../src/drafting/setup/choose-drafters.js';
import { SILENT } from '../../../src/model/settings.js';
import { ENGINE, fromHub, GPT2, runnerOf, sharedTiny, specOf } from '../../support/checkpoints.js';
import { decodePlainly, oracleDrafter, runJobs, sequenceOf } from '../../support/engines.js';

const sequence = sequenceOf([5, 6, 7], 20);
let runner;
let plain;
beforeAll(async () => {
  runner = await runnerOf(sharedTiny('llama'));
  plain = await decodePlainly(runner.model, sequence);
});

const named = (name, extras = {}) => oracleDrafter(plain, undefined, { name, ...extras });
const draftersUsed = ({ steps }) => [...new Set(steps.map(({ drafter }) => drafter).filter(Boolean))];

it('loads a drafter once, when a request first names it, and never lets auto use it', async () => {
  const load = vi.fn(async () => named('rare'));
  const drafters = [named('usual'), { name: 'rare', load }];
  await runJobs(runner, drafters, [{ sequence, treeSize: 2 }]);
  expect(load).not.toHaveBeenCalled();

  const jobs = ['rare', 'rare', 'auto'].map((drafter, index) => ({
    sequence: { ...sequence, id: `s${index}` },
    treeSize: 2,
    drafter,
  }));
  const results = await runJobs(runner, drafters, jobs);
  expect(results.map(draftersUsed)).toEqual([['rare'], ['rare'], ['usual']]);
  expect(results.map(({ tokens }) => tokens)).toEqual([plain, plain, plain]);
  expect(load).toHaveBeenCalledOnce();
});

it('leaves a loaded drafter out of auto if it says that it drafts only on request', async () => {
  const [result] = await runJobs(
    runner,
    [named('usual'), named('rare', { onRequest: true })],
    [{ sequence, treeSize: 2 }],
  );
  expect(draftersUsed(result)).toEqual(['usual']);
});

it('lists a drafter before it is loaded, fails only the request that it cannot be loaded for, and tries again', async () => {
  const load = vi.fn().mockRejectedValueOnce(new Error('the disk is gone')).mockResolvedValue(named('rare'));
  const outputs = [];
  const loop = new DraftLoop([named('usual'), { name: 'rare', load }], (output) => outputs.push(output));
  const start = (handle) =>
    loop.receive({ type: 'draft', handle, request: { sequence, drafter: 'rare', treePolicy: 'auto' } });
  expect(loop.status().drafters).toEqual(['usual', 'rare']);

  start(1);
  loop.receive({ type: 'cancel', handle: 1 });
  await loop.step();
  expect(load).not.toHaveBeenCalled();
  start(2);
  start(3);
  await loop.step();
  expect(outputs).toMatchObject([
    { type: 'ended', handle: 1, failure: undefined },
    { type: 'ended', handle: 2, failure: { message: expect.stringContaining('the disk is gone') } },
    { type: 'exchange', message: { handle: 3, attach: { sequence: 'a' } } },
  ]);
});

it('keeps WhiFlash and SPECTRA out of auto on GPT-2, unless a flag asks for routing', async () => {
  const target = specOf('', { source: await fromHub(GPT2), precision: 'q8' });
  const onRequest = async (options) => {
    const choice = { draft: 'auto', target, engine: ENGINE, threads: 1, reporter: SILENT, options };
    return (await chooseDrafters(choice)).drafters.filter((spec) => spec.onRequest).map(({ name }) => name);
  };
  expect(await onRequest({})).toEqual(['spectra', 'ngram', 'whiflash']);
  expect(await onRequest({ routeThreshold: 0 })).toEqual(['spectra', 'ngram']);
});
