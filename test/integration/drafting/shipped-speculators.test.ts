import fs from 'node:fs';
import path from 'node:path';
import { expect, it } from 'vitest';
import { mayHaveShipped, shippedFor } from '../../../src/drafting/find-speculator.js';
import { editJson, scratch, sharedTiny, sourceOf } from '../../support/checkpoints.js';
import { storedSpeculator } from '../../support/speculators.js';

const target = sourceOf(sharedTiny('llama'));

/** Makes a folder of shipped speculators, with a copy of one that was trained for the target at each of these paths. */
function shipping(...folders) {
  const root = scratch();
  for (const folder of folders) fs.cpSync(storedSpeculator('moa0-llama'), path.join(root, folder), { recursive: true });
  return root;
}

it("finds a target's speculators among those for other models of its family and shape", () => {
  const root = shipping('llama-2x32-base/moa', 'llama-2x32-instruct/moa', 'llama-2x320/moa');
  editJson(path.join(root, 'llama-2x32-base/moa'), 'config.json', { target: { identity: 'other weights' } });
  expect(shippedFor(target, ['moa', 'eagle'], root)).toEqual([
    { name: 'moa', folder: path.join(root, 'llama-2x32-instruct/moa') },
  ]);
});

it.each([
  ['llama/moa', true],
  ['llama-2x32/moa', true],
  ['llama-2x32/exit', false],
  ['llama-24x2048/moa', false],
  ['gpt2/moa', false],
])('tells from the config alone whether %s may draft for it', (folder, may) => {
  expect(mayHaveShipped(target, shipping(folder))).toBe(may);
});
