import fs from 'node:fs';
import path from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { OutriderClient } from '../../../src/client/index.js';
import { findPair, findRouter } from '../../../src/drafting/drafters/whiflash/find-router.js';
import { editJson, FIXTURES, readJson, scratch, sourceOf, tiny } from '../../support/checkpoints.js';
import { outrider, serve } from '../../support/processes.js';
import { storedSpeculator } from '../../support/speculators.js';

const model = tiny('gpt2');
const search = { target: { source: sourceOf(model) } };
const stored = path.join(FIXTURES, 'routers', 'version-1.json');
const home = scratch();
const [eagle, block] = ['eagle-gpt2', 'block-gpt2'].map((name) => path.join(home, 'first', name));
const build = (...flags) => ['router', 'build', '--model', model, '--threads', 1, '--eagle', eagle, ...flags];
beforeAll(() => {
  for (const folder of [eagle, block]) fs.cpSync(storedSpeculator(path.basename(folder)), folder, { recursive: true });
});

it('builds a router that moves with its drafters, and that a request can name', async () => {
  const out = path.join(home, 'first', 'router.json');
  const { stdout, stderr } = await outrider(build('--block', block, '--count', 8, '--max-tokens', 40, '--out', out));
  expect(stderr).toMatch(/A switch costs [\d.]+% of a round/);
  for (const routing of ['eagle alone', 'block alone', 'random', 'entropy', 'learned', 'oracle'])
    expect(stdout).toMatch(new RegExp(`${routing} +\\|? *[1-5]\\.\\d\\d`));

  fs.cpSync(path.dirname(out), path.join(home, 'second'), { recursive: true });
  fs.rmSync(out);
  const moved = path.join(home, 'second', 'router.json');
  expect((await findRouter({ file: moved }, search)).pair.block.folder).toContain('second');
  const server = await serve(['--model', model, '--threads', 1, '--router', moved, '--cost-model', 'combined']);
  const client = new OutriderClient(server.address);
  const request = { prompt: 'Hello', maxTokens: 60, ignoreEos: true, temperature: 0.7, seed: 3 };
  const plain = await client.generate({ ...request, drafter: 'none' });
  const routed = await client.generate({ ...request, drafter: 'whiflash', treePolicy: 'bastion', treeSize: 8 });
  client.close();
  await server.stop();
  expect(routed.tokens).toEqual(plain.tokens);
  expect(Object.keys(routed.roundsByDrafter).join(' ')).toMatch(/^(whiflash\/(eagle|block) ?)+$/);
  expect(routed.stats.accepted).toBeGreaterThan(10);
});

it('opens a router of version 1 whole', async () => {
  const { thresholds, regressor } = readJson(stored);
  const routeBy = async (choice) => (await findRouter({ file: stored, ...choice }, search)).route;
  expect(await routeBy({ by: 'learned' })).toEqual({ threshold: thresholds.learned, regressor });
  expect(await routeBy({ by: 'entropy' })).toEqual({ threshold: thresholds.entropy });
  expect(await routeBy({ by: 'entropy', threshold: 2 })).toEqual({ threshold: 2 });
});

it.each([
  [{ version: 2 }, /upgrade it/],
  [{ thresholds: 1 }, /is damaged/],
  [{ regressor: { hidden: [[1, 2]], output: [1, 2] } }, /is damaged/],
  [{ eagle: { name: eagle, identity: 'other' } }, /learnt from another .*; build it again/],
  [{ block: { name: block, identity: 'other' } }, /learnt from another .*; build it again/],
  [{ block: { name: eagle, identity: '' } }, /is of the kind eagle, and the router needs a block there/],
  [{ eagle: { name: './moved', identity: '' } }, /router .* names .*moved as its eagle, which is not there/],
])('refuses a router with %j', async (changes, message) => {
  const folder = scratch();
  const named = (side, name) => ({ [side]: { ...readJson(stored)[side], name } });
  fs.copyFileSync(stored, path.join(folder, 'router.json'));
  editJson(folder, 'router.json', { ...named('eagle', eagle), ...named('block', block), ...changes });
  await expect(findRouter({ file: path.join(folder, 'router.json'), by: 'learned' }, search)).rejects.toThrow(message);
});

it('refuses a block that reads other features than its eagle', async () => {
  const other = path.join(scratch(), 'block');
  fs.cpSync(block, other, { recursive: true });
  editJson(other, 'config.json', { features_of: 'another eagle' });
  await expect(findPair({ eagle, block: other }, search)).rejects.toThrow(/must share the features of/);
});

it('says which side each round went to, and when a router goes unused', async () => {
  const generate = ['generate', 'Hello', '--model', model, '--threads', 1, '--max-tokens', 12, '--ignore-eos'];
  const flags = [...generate, '--router', stored, '--tree-size', 3];
  const routed = await outrider([...flags, '--draft', 'whiflash', '--route-by', 'entropy', '--route-threshold', 999]);
  expect(routed.stderr).toMatch(/whiflash\/block for \d+ round/);
  expect(routed.stderr).not.toMatch(/whiflash\/eagle|no effect/);
  expect((await outrider([...flags, '--draft', 'ngram'])).stderr).toMatch(/--router .* no effect on --draft ngram/);
});

it('says how to get a router for a model that has none', async () => {
  await expect(findRouter({}, search)).rejects.toThrow(/no router ships for .*; make one with outrider router build/);
});
