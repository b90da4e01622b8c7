// How `auto` finds a published EAGLE-3 head. Tiny checkpoints stand in for the real repositories, under their ids.
import fs from 'node:fs';
import path from 'node:path';
import { afterEach, expect, it, onTestFinished, vi } from 'vitest';
import { planHead } from '../../../src/drafting/setup/plan-head.js';
import { publishedHeadOf } from '../../../src/drafting/setup/published-heads.js';
import { planDraftWorker, planStack, withSpeculators } from '../../../src/launch/stack-plan.js';
import { SILENT } from '../../../src/model/settings.js';
import { hubSettings } from '../../../src/services/process/environment.js';
import { editJson, scratch, sourceOf, tiny } from '../../support/checkpoints.js';
import { mockHub } from '../../support/mock-hub.js';
import { storedSpeculator } from '../../support/speculators.js';

const TARGET = 'Qwen/Qwen3-4B';
const HEAD = 'AngelSlim/Qwen3-4B_eagle3';
const OPTIONS = { model: TARGET, precision: 'q8' };

afterEach(() => vi.unstubAllEnvs());

/** Points this process at a hub with the two repositories, and at an empty cache. */
async function setUp(head = storedSpeculator('speculators-qwen3')) {
  const mock = await mockHub({ [TARGET]: tiny('qwen3'), [HEAD]: head });
  onTestFinished(mock.close);
  const env = { HF_ENDPOINT: mock.endpoint, HF_HUB_CACHE: scratch(), HF_HUB_OFFLINE: '' };
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
  const said = [];
  return {
    mock,
    reporter: { ...SILENT, info: (message) => said.push(message) },
    said: () => said.splice(0).join('\n'),
    fetchedWeightsOf: (id) => mock.requests.some(({ url }) => url.includes(id) && url.endsWith('.safetensors')),
  };
}

const namesIn = ({ drafting }) => drafting.drafters.filter(({ onRequest }) => !onRequest).map(({ name }) => name);
const fedBy = ({ speculators }) => speculators.map(({ source }) => source.name);

function changedHead(change) {
  const folder = scratch();
  fs.cpSync(storedSpeculator('speculators-qwen3'), folder, { recursive: true });
  change(folder);
  return folder;
}

it.each([
  ['hub/models--Qwen--Qwen3-4B/snapshots/abc', HEAD],
  ['hub/models--qwen--qwen3-4b/snapshots/abc', HEAD],
  ['hub/models--Qwen--Qwen3-4B-Base/snapshots/abc', undefined],
  ['hub/models--acme--Qwen3-4B/snapshots/abc', undefined],
  ['models/Qwen/Qwen3-4B', undefined],
])('knows a target only by where the hub put it: %s', (folder, id) => {
  expect(publishedHeadOf({ name: TARGET, folder: path.resolve(folder) })?.id).toBe(id);
});

it('says what it downloads, has the target feed it, and later uses the copy offline and in silence', async () => {
  const { reporter, said } = await setUp();
  const first = await planStack(OPTIONS, 1, reporter);
  expect([namesIn(first).at(-1), fedBy(first.target)]).toEqual([HEAD, [HEAD]]);
  expect(said()).toContain(`Downloading ${HEAD} (about 436.0 MB) to draft for ${TARGET}`);
  vi.stubEnv('HF_HUB_OFFLINE', '1');
  expect(await planStack(OPTIONS, 1, reporter)).toEqual(first);
  expect(said()).toBe('');
});

it.each([
  ['is for a wider target', (folder) => editJson(folder, 'config.json', { target_hidden_size: 64 }), /64 wide/, false],
  ['is a language model', (folder) => fs.cpSync(tiny('llama'), folder, { recursive: true }), /not that of an/, false],
  ['has no safetensors', (folder) => fs.rmSync(path.join(folder, 'model.safetensors')), /must be in safetensors/, true],
  ['has other shapes', (folder) => editJson(folder, 'config.json', { norm_before_fc: true }), /input_norm/, true],
])('goes on without a head that %s', async (_, change, why, asksForWeights) => {
  const { reporter, said, fetchedWeightsOf } = await setUp(changedHead(change));
  const plan = await planStack(OPTIONS, 1, reporter);
  expect(namesIn(plan)).not.toContain(HEAD);
  expect(fedBy(plan.target)).toEqual([]);
  expect(said().split(`--draft auto goes on without ${HEAD}`)[1]).toMatch(why);
  expect(fetchedWeightsOf(HEAD)).toBe(asksForWeights);
});

it.each([
  ['offline', { offline: true }, {}, /HF_HUB_OFFLINE is set/],
  ['short of memory', {}, { memoryBytes: 9e8 }, /of memory/],
  ['short of disk', {}, { diskBytes: 5e8 }, /of disk/],
])('goes on without it when %s', async (_, hub, room, why) => {
  const { reporter, said, fetchedWeightsOf } = await setUp();
  const { target } = await planStack({ ...OPTIONS, draft: 'none' }, 1, SILENT);
  const choice = { target, engine: target.engine, threads: 1, reporter, hub: { ...hubSettings(), ...hub } };
  const head = publishedHeadOf(sourceOf(target.source.folder));
  expect(await planHead(head, choice, { memoryBytes: 1e12, diskBytes: 1e12, ...room })).toBeUndefined();
  expect(said()).toMatch(why);
  expect(fetchedWeightsOf(HEAD)).toBe(false);
});

it("does not make a lone draft worker download the target's weights", async () => {
  const { reporter, said, fetchedWeightsOf } = await setUp();
  expect(namesIn(await planDraftWorker(OPTIONS, 1, reporter))).not.toContain(HEAD);
  expect(said()).toContain(`--draft ${HEAD}+reader downloads both`);
  expect([TARGET, HEAD].filter(fetchedWeightsOf)).toEqual([]);
  expect(namesIn(await planDraftWorker({ ...OPTIONS, draft: `${HEAD}+reader` }, 1, SILENT))).toContain(
    `${HEAD}+reader`,
  );
});

it('is fed by a lone target worker, and used by a lone draft worker that shares its cache', async () => {
  const { mock, reporter, said } = await setUp();
  const { target } = await planStack({ ...OPTIONS, draft: 'none' }, 1, SILENT);
  expect(fedBy(await withSpeculators(target, ['none'], reporter))).toEqual([]);
  expect(mock.requests.filter(({ url }) => url.includes(HEAD))).toEqual([]);
  expect(fedBy(await withSpeculators(target, ['auto', HEAD], reporter))).toEqual([HEAD]);
  expect(said()).toContain('--speculator none goes without');
  expect(namesIn(await planDraftWorker(OPTIONS, 1, SILENT))).toContain(HEAD);
});
