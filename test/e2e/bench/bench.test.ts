import fs from 'node:fs';
import path from 'node:path';
import { expect, it } from 'vitest';
import { toMarkdown as edgeMarkdown } from '../../../src/bench/edge/report.js';
import { toMarkdown } from '../../../src/bench/report.js';
import { scratch } from '../../support/checkpoints.js';
import { skipTiming, tinyModel } from '../../support/models.js';
import { outrider } from '../../support/processes.js';
import { storedSpeculator } from '../../support/speculators.js';

const llama = await tinyModel('llama');
const gpt2 = await tinyModel('gpt2');

it('races real stacks from the command line', async () => {
  await skipTiming(llama, { precision: 'q8' });
  const file = path.join(scratch(), 'prompts.jsonl');
  fs.writeFileSync(
    file,
    ['the', 'X'.repeat(400), 'fox']
      .map((turn, index) => JSON.stringify({ category: `c${index % 2}`, turns: [turn] }))
      .join('\n'),
  );
  const options = [
    '--draft',
    'self',
    '--tree-size',
    3,
    '--precision',
    'f32',
    'q8',
    '--concurrency',
    2,
    '--max-tokens',
    16,
    '--threads',
    1,
  ];
  const { code, stdout, stderr } = await outrider([
    'bench',
    '--model',
    llama,
    '--prompts',
    file,
    ...options,
    '--fidelity',
    '--json',
  ]);
  expect(code, stderr).toBe(0);
  const report = JSON.parse(stdout);
  expect(report.sections.map(({ temperature, categories }) => [temperature, Object.keys(categories)])).toEqual([
    [0, ['c0', 'c1']],
    [0.7, ['c0', 'c1']],
  ]);
  for (const { overall } of report.sections) {
    expect(overall.map(({ name, changedTexts, tau }) => [name, changedTexts, tau > 1])).toEqual(
      new Array(2)
        .fill([
          ['plain', 0, false],
          ['self, 3 nodes, batch 2', 0, true],
        ])
        .flat(),
    );
    expect(overall[1].roundMs.draftPassMs).toBeGreaterThan(0);
  }
  expect(report.footprints[1].memory.map(({ process, peakBytes }) => [process, peakBytes > 1e7])).toEqual([
    ['target', true],
    ['drafter', true],
  ]);
  expect(report.footprints[2].klDivergence).toBeGreaterThan(0);
  expect(report.footprints[2].klDivergence).toBeLessThan(0.02);
  expect(toMarkdown(report)).toMatch(/\| c1 +\| q8 self, 3 nodes, batch 2 +\| [\d.]+/);
});

it("races a file's variants on shared workers, and scores the lossy ones", async () => {
  const [prompts, variants] = ['prompts.txt', 'variants.jsonl'].map((name) => path.join(scratch(), name));
  const lines = [
    { name: 'strict', draft: storedSpeculator('eagle-gpt2'), candidates: '3x2' },
    {
      name: 'loose',
      draft: storedSpeculator('eagle-gpt2'),
      candidates: '3x2',
      accept: 'arc',
      'accept-threshold': 0,
      temperature: 0,
    },
  ];
  fs.writeFileSync(prompts, 'the quick fox');
  fs.writeFileSync(variants, lines.map((line) => JSON.stringify(line)).join('\n'));
  const flags = ['--model', gpt2, '--prompts', prompts, '--threads', 1, '--max-tokens', 60];
  const { stdout, stderr } = await outrider(['bench', ...flags, '--variants', variants, '--likelihood', '--json']);
  const [greedy, sampled] = JSON.parse(stdout).sections.map(({ overall }) => overall);
  expect(
    sampled.map(({ name }) => name),
    stderr,
  ).toEqual(['plain', 'strict']);
  const [plain, strict, loose] = greedy;
  expect([strict.changedTexts, strict.logLikelihood, strict.relaxed]).toEqual([0, plain.logLikelihood, 0]);
  expect([loose.tau > strict.tau, loose.logLikelihood < plain.logLikelihood]).toEqual([true, true]);
  expect(loose.coverage.tokens).toBe(Math.round(60 * loose.relaxed));
});

it('races beam searches', async () => {
  const prompts = path.join(scratch(), 'prompts.txt');
  fs.writeFileSync(prompts, 'the quick fox');
  const flags = ['--model', gpt2, '--prompts', prompts, '--threads', 1, '--max-tokens', 7];
  const drafting = ['--draft', 'self', '--draft-precision', 'f32', '--draft-steps', 2];
  const { stdout, stderr } = await outrider(['bench', ...flags, ...drafting, '--beams', 3]);
  expect(stdout, stderr).toMatch(
    /3 +\| plain +\| 6.0 +\| 0.00 .*\n.*self, strict, 2 steps +\| 6.0 +\| 4.00 .*\| 1.00 +\| 1.00 +\|\n/,
  );
});

it('races edge clients over a link, and scores what they finish offline', async () => {
  const prompts = path.join(scratch(), 'prompts.txt');
  fs.writeFileSync(prompts, 'the quick fox');
  const flags = ['--model', llama, '--prompts', prompts, '--threads', 1, '--max-tokens', 24, '--temperature', 1];
  const edge = ['--network', 'delay=5', '--draft', 'self', '--cut-after', 4, '--json'];
  const { code, stdout, stderr } = await outrider(['bench', ...flags, ...edge]);
  expect(code, stderr).toBe(0);
  const report = JSON.parse(stdout);
  const [plain, , lockStep] = report.links[0].figures;
  expect(report.links[0].figures.map(({ name, changedTexts }) => [name, changedTexts])).toEqual([
    ['plain, streamed', 0],
    ['self', 0],
    ['self, lock-step', 0],
  ]);
  expect([plain.passes, lockStep.passes < 12, lockStep.bytesUp > 14]).toEqual([23, true, true]);
  const [alone, whole] = report.offline;
  expect(alone.logLikelihood).toBeCloseTo(whole.logLikelihood, 0);
  expect(report.outages.map(({ changedTexts }) => changedTexts)).toEqual([0, 0]);
  expect(edgeMarkdown(report)).toMatch(/Over delay=5.*self, lock-step.*After 4.*correcting/s);
});

it('draws the rounds, the fallback curves and the projection in the benchmark', async () => {
  const file = path.join(scratch(), 'prompts.txt');
  fs.writeFileSync(file, 'one\ntwo\n');
  const flags = [
    '--draft',
    'self',
    '--tree-size',
    3,
    '--schedule',
    'serial',
    'mirror',
    '--temperature',
    0.7,
    '--max-tokens',
    200,
  ];
  const { stdout, stderr } = await outrider(['bench', '--model', llama, '--threads', 1, '--prompts', file, ...flags]);
  expect(stdout, stderr).toMatch(/self, 3 nodes, mirror +\| +\d+% +\| +\d+% +\| +\d+% /);
  // Which activities are long enough to show depends on the machine. test/unit/bench has a drawing of fixed times.
  expect(stdout).toMatch(/target {2}\|[PESC ]+\|\ndrafter \|[RrDd ]+\|/);
  expect(stdout).toMatch(/self, 3 nodes, mirror( +\| +\d+%){3}( +\| +\d+\.\d){8} /);
  expect(stdout).toContain('## A projection, not a measurement');
  const rates = [.../\| 1 of 2 .*/.exec(stdout)[0].matchAll(/(\d+)%/g)].map((match) => Number(match[1]));
  expect([rates, rates[0] > rates[5]]).toEqual([rates.toSorted((a, b) => b - a), true]);
});
