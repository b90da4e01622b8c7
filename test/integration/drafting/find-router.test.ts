import fs from 'node:fs';
import path from 'node:path';
import { expect, it } from 'vitest';
import { findPair, findRouter } from '../../../src/drafting/drafters/whiflash/find-router.js';
import { editJson, FIXTURES, readJson, scratch, sharedTiny, sourceOf } from '../../support/checkpoints.js';
import { storedSpeculator } from '../../support/speculators.js';

const search = { target: { source: sourceOf(sharedTiny('gpt2')) } };
const stored = path.join(FIXTURES, 'routers', 'version-1.json');
const eagle = storedSpeculator('eagle-gpt2');
const block = storedSpeculator('block-gpt2');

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

it('says how to get a router for a model that has none', async () => {
  await expect(findRouter({}, search)).rejects.toThrow(/no router ships for .*; make one with outrider router build/);
});
