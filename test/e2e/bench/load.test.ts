import fs from 'node:fs';
import path from 'node:path';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { toMarkdown } from '../../../src/bench/load/load.js';
import { play } from '../../../src/bench/load/soak.js';
import { wavesOf } from '../../../src/bench/load/streams.js';
import { randomLlama, scratch } from '../../support/checkpoints.js';
import { SLOW_DRAFTER } from '../../support/cluster.js';
import { outrider } from '../../support/processes.js';
import { range } from '../../support/random.js';
import { startRedis } from '../../support/redis.js';
import { THOROUGH } from '../../support/tiers.js';

const prompts = path.join(scratch(), 'prompts.txt');
fs.writeFileSync(prompts, ['the quick fox', 'a lazy dog', 'jumps over', 'the end of it'].join('\n'));
const common = ['--model', randomLlama({ context: 600 }), '--prompts', prompts, '--threads', 1, '--max-tokens', 12];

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

it('runs every prompt once at each number of streams, with the sizes spread over the run', () => {
  const waves = wavesOf(8, [1, 4]);
  const covered = (wanted) =>
    waves.flatMap(({ from, size }) => (size === wanted ? range(size).map((at) => from + at) : []));
  expect([covered(1), covered(4)]).toEqual([range(8), range(8)]);
  expect(waves.map(({ size }) => size)).toEqual([1, 1, 4, 1, 1, 1, 1, 4, 1, 1]);
});

it.each([
  ['completed', [[1], [2, 3]]],
  ['lost', [[1, 2]]],
  ['doubled', [[1], [1, 2, 3]]],
  ['doubled', [[1, 2, 3], [3]]],
])('counts a stream as %s if it gives %j', async (outcome, chunks) => {
  const client = { stream: () => chunks.map((tokens) => ({ tokens })) };
  expect(await play(client, {}, [1, 2, 3], 1)).toBe(outcome);
});

it.runIf(THOROUGH)('measures streams, Redis and prefixes on real stacks', async () => {
  const report = await load('--load', 'streams', 'redis', 'prefix', '--streams', 1, 4, '--draft', 'ngram');
  const { streams, redis: through, prefix } = report.tests;
  expect(streams.map((row) => [row.name, row.streams, row.texts, row.changedTexts])).toEqual(
    [1, 4].flatMap((size) => ['plain', 'ngram'].map((name) => [name, size, 4, 0])),
  );
  for (const figure of [streams[3].tokensPerSecond, through[0].decodeRatio, prefix[1].cachedMs])
    expect(figure).toBeGreaterThan(0);
  expect(toMarkdown(report)).toMatch(/## Streams.*\| f32 ngram +\| 4 .*## Redis.*## A cached prefix/s);
});

it.runIf(THOROUGH)('soaks a cluster while it kills workers', async () => {
  const [row] = (await load('--load', 'soak', '--requests', 600, '--kill-every', 1, '--draft', SLOW_DRAFTER)).tests
    .soak;
  expect(row).toMatchObject({ completed: 600 - row.cancelled, lost: 0, doubled: 0, leftOver: 0 });
  expect(Math.min(row.kills, row.cancelled)).toBeGreaterThan(0);
});

it.runIf(THOROUGH)('attacks a server with one key, and compares the texts of another', async () => {
  const [row] = (await load('--load', 'neighbour', '--attack-seconds', 10, '--draft', 'none')).tests.neighbour;
  expect(row.changedTexts).toBe(0);
  expect(Object.values(row.statuses).flatMap(Object.keys).join()).not.toMatch(/\b5\d\d|INTERNAL/);
  expect(Object.keys(row.statuses['nested lists'])).toEqual(['400']);
  expect(Math.min(row.texts, row.peakBytes, row.worstHealthMs)).toBeGreaterThan(0);
});
