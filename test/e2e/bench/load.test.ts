import fs from 'node:fs';
import path from 'node:path';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { toMarkdown } from '../../../src/bench/load/load.js';
import { scratch } from '../../support/checkpoints.js';
import { SLOW_DRAFTER } from '../../support/cluster.js';
import { longModel } from '../../support/models.js';
import { outrider } from '../../support/processes.js';
import { startRedis } from '../../support/redis.js';

const prompts = path.join(scratch(), 'prompts.txt');
fs.writeFileSync(prompts, ['the quick fox', 'a lazy dog', 'jumps over', 'the end of it'].join('\n'));
const common = ['--model', await longModel(), '--prompts', prompts, '--threads', 1, '--max-tokens', 12];

let redis;
beforeAll(async () => {
  redis = await startRedis();
});
afterAll(() => redis.kill());

async function load(...flags) {
  const { code, stdout, stderr } = await outrider(['bench', ...common, '--redis', redis.url, '--json', ...flags]);
  expect(code, stderr).toBe(0);
  return JSON.parse(stdout);
}

it('measures streams, Redis and prefixes on real stacks', async () => {
  const report = await load('--load', 'streams', 'redis', 'prefix', '--streams', 1, 4, '--draft', 'ngram');
  const { streams, redis: through, prefix } = report.tests;
  expect(streams.map((row) => [row.name, row.streams, row.texts, row.changedTexts])).toEqual(
    [1, 4].flatMap((size) => ['plain', 'ngram'].map((name) => [name, size, 4, 0])),
  );
  // Each prompt ran twice with one seed, and its second answer must not have been looked up in its first.
  expect(Math.max(...streams.map(({ tau }) => tau))).toBeLessThan(2);
  for (const figure of [streams[3].tokensPerSecond, through[0].decodeRatio, prefix[1].cachedMs])
    expect(figure).toBeGreaterThan(0);
  expect(toMarkdown(report)).toMatch(/## Streams.*\| f32 ngram +\| 4 .*## Redis.*## A cached prefix/s);
});

// The slow drafter makes these requests last over a second on any machine, so at least one worker is killed.
it('soaks a cluster while it kills workers', async () => {
  const [row] = (await load('--load', 'soak', '--requests', 120, '--kill-every', 1, '--draft', SLOW_DRAFTER)).tests
    .soak;
  expect(row).toMatchObject({ completed: 120 - row.cancelled, lost: 0, doubled: 0, leftOver: 0 });
  expect(Math.min(row.kills, row.cancelled)).toBeGreaterThan(0);
});

it('attacks a server with one key, and compares the texts of another', async () => {
  const [row] = (await load('--load', 'neighbour', '--attack-seconds', 1, '--draft', 'none')).tests.neighbour;
  expect(row.changedTexts).toBe(0);
  expect(Object.values(row.statuses).flatMap(Object.keys).join()).not.toMatch(/\b5\d\d|INTERNAL/);
  // The attack is so short that a slow machine may not answer every kind of request in it.
  expect(Object.values(row.statuses).flatMap(Object.keys)).not.toEqual([]);
  expect(Object.keys(row.statuses['nested lists']).filter((status) => status !== '400')).toEqual([]);
  expect(Math.min(row.texts, row.peakBytes, row.worstHealthMs)).toBeGreaterThan(0);
});
