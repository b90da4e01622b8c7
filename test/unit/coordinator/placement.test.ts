import { expect, it } from 'vitest';
import { choose } from '../../../src/coordinator/workers/placement.js';
import { prefixHashes } from '../../../src/decoding/prefixes.js';
import { range } from '../../support/random.js';

const tokens = range(600);
const need = { length: 600, maxLength: 700, hashes: prefixHashes('key', tokens) };
const worker = (name, { sequences = 1, draining = false, prefixes = [], incoming = [], ...target } = {}) => ({
  name,
  status: { sequences, draining, target: { maxBatch: 8, capacityTokens: 4000, usedTokens: 1000, ...target } },
  prefixes: new Set(prefixes),
  incoming: new Set(incoming),
});

it.each([
  ['less load', { sequences: 0 }, true],
  ['more free memory', { usedTokens: 100 }, true],
  ['the prefix, though more load', { sequences: 3, prefixes: prefixHashes('key', tokens.slice(0, 500)) }, true],
  ['the prefix on its way', { incoming: [{ ...need }] }, true],
  ['a short prefix and more load', { sequences: 3, prefixes: prefixHashes('key', tokens.slice(0, 40)) }, false],
  ["another key's prefix", { sequences: 2, prefixes: prefixHashes('other', tokens) }, false],
  ['the prefix but no memory', { usedTokens: 3900, prefixes: need.hashes }, false],
])('weighs a worker with %s', (_, change, wins) => {
  const workers = [worker('usual'), worker('changed', change)];
  for (const order of [workers, workers.toReversed()])
    expect(choose(order, need).name).toBe(wins ? 'changed' : 'usual');
});

it.each([
  { sequences: 8 },
  { sequences: 7, incoming: [{ ...need }] },
  { draining: true },
  { shortOfMemory: true },
  { capacityTokens: 672, usedTokens: 0 },
])('never chooses one with %j', (change) => {
  expect(choose([worker('only', change)], need)).toBeUndefined();
});

it('waits for a calibrated worker if one is needed and there is any', () => {
  const [idle, busy, full] = [
    worker('idle', { sequences: 0 }),
    ...[5, 8].map((sequences) => worker('calibrated', { sequences, calibrated: true })),
  ];
  const chosen = [[idle, busy], [idle, full], [idle]].map((workers) => choose(workers, { ...need, calibrated: true }));
  expect(chosen).toEqual([busy, undefined, idle]);
});

it('keeps a begun text with targets that round alike, waits for one that is full, and moves only if none is left', () => {
  const native = worker('native', { sequences: 0, arithmetic: 'native-1' });
  const [unstated, full] = [5, 8].map((sequences) => worker('of the first release', { sequences }));
  const begun = { ...need, arithmetic: 'onnx-1' };
  expect([[native, unstated], [native, full], [native]].map((workers) => choose(workers, begun))).toEqual([
    unstated,
    undefined,
    native,
  ]);
  expect(choose([unstated, native], need)).toBe(native);
});
