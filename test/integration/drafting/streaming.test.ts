import fs from 'node:fs';
import { expect, it } from 'vitest';
import { StreamingDrafter } from '../../../src/drafting/drafters/streaming.js';
import { ShardLeader } from '../../../src/sharding/leader.js';
import { ActivityRecorder } from '../../../src/worker/activity-recorder.js';
import { editJson, runnerOf, scratch, TINY_VOCAB, tiny } from '../../support/checkpoints.js';
import { decodePlainly, runJobs, sequenceOf } from '../../support/engines.js';
import { range } from '../../support/random.js';
import { spdRunner, storedSpeculator } from '../../support/speculators.js';

const [model, folder] = [tiny('llama'), storedSpeculator('spd-llama')];

it('synchronises its tracks twice a pass', async () => {
  const { model: drafter, leader, release } = await spdRunner(model, folder);
  let meetings = 0;
  for (const name of ['allReduce', 'gather'])
    leader[name] = (...args) => ++meetings && ShardLeader.prototype[name].apply(leader, args);
  await drafter.read([1, 2, 3]);
  expect([meetings, drafter.architecture.layers.length]).toEqual([2, 4]);
  release();
});

it('drafts more than one token a pass with its streams, and never changes the text', async () => {
  const [target, runner] = [await runnerOf(model), await spdRunner(model, folder)];
  const sequences = range(4).map((seed) => sequenceOf([5, 6, 7], 60, { temperature: 0.7, seed }));
  const measure = async (streams) => {
    const totals = { passes: 0, drafted: 0, accepted: 0 };
    for (const sequence of sequences) {
      const [drafter, drafts] = [
        new StreamingDrafter('spd', runner, runner.spd, TINY_VOCAB, streams),
        ActivityRecorder.forWorker(),
      ];
      const [result] = await runJobs(target, [drafter], [{ sequence, treePolicy: 'chain', treeSize: 6 }], { drafts });
      expect(result.tokens).toEqual(await decodePlainly(target.model, sequence));
      totals.passes += drafts.take().length;
      for (const count of ['drafted', 'accepted']) totals[count] += result[count];
    }
    return { ...totals, perPass: totals.drafted / totals.passes };
  };
  const [none, one, two] = [await measure(0), await measure(1), await measure(2)];
  expect(none.perPass).toBeLessThan(1.3);
  expect(one.perPass).toBeGreaterThan(1.7);
  expect(two.perPass).toBeGreaterThan(one.perPass);
  expect(two.accepted).toBeGreaterThan(0.8 * none.accepted);
  expect(runner.model.caches.bytes).toBe(0);
  runner.release();
});

it('refuses another target, and a config that its weights do not have', async () => {
  await expect(spdRunner(tiny('qwen2'), folder)).rejects.toThrow(/has other weights/);
  const copy = scratch();
  fs.cpSync(folder, copy, { recursive: true });
  editJson(copy, 'config.json', { tracks: 3 });
  await expect(spdRunner(model, copy)).rejects.toThrow(/is damaged: it has no tensor layers\.9/);
});
