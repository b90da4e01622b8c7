import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { scratch, tiny } from '../../support/checkpoints.js';
import { metric } from '../../support/cluster.js';
import { generateJson, outrider, serve, until, workerOf } from '../../support/processes.js';
import { storedSpeculator } from '../../support/speculators.js';
import { THOROUGH } from '../../support/tiers.js';
import { HAS_WEBGPU } from '../../support/webgpu.js';

const model = tiny('llama');
const SAMPLING = ['Hello', '--max-tokens', 24, '--ignore-eos', '--temperature', 0.7, '--seed', 5];
const REQUEST = [...SAMPLING, '--model', model];
const MIRROR = ['--schedule', 'mirror', '--tree-size', 3];
const CAN_PIN = process.platform === 'linux' && os.availableParallelism() > 1;

let plain;
beforeAll(async () => {
  [plain] = await generateJson([...REQUEST, '--draft', 'none']);
});

it('lists the devices that work, and says why the others do not', async () => {
  const found = (await outrider(['devices', '--json'])).stdout.trim().split('\n').map(JSON.parse);
  expect([...new Set(found.map(({ device }) => device.split(':')[0]))]).toEqual([
    'cpu',
    'webgpu',
    'cuda',
    'tensorrt',
    'dml',
    'coreml',
    'qnn',
  ]);
  expect(found.slice(0, HAS_WEBGPU ? 2 : 1).filter(({ works }) => !works)).toEqual([]);
  expect(found.at(-1)).toEqual({ device: 'qnn', works: false, detail: expect.stringMatching(/lacks it.*--use_qnn/) });
});

it.concurrent.for([
  [['--device', 'qnn'], /cannot use the device qnn: this build of ONNX Runtime lacks it/],
  [['--draft', 'self', '--draft-device', 'cuda:63'], /^(?!.*\[E:onnxruntime).*cannot use the device cuda:63: /s],
  [['--draft', 'ngram', '--draft-device', 'qnn'], /cannot use the device qnn/],
  [['--device', 'gpu'], /--device must be cpu, cpu:CORES/],
  [['--device', 'cpu:9999'], /cannot use cpu:9999: /],
  [['--draft', storedSpeculator('moa0-llama'), '--draft-device', 'webgpu'], /runs only on the CPU/],
  [[...MIRROR, '--exit-layer', 2], /--exit-layer must be under 2/],
  [
    [...MIRROR, '--exit-adapter', storedSpeculator('moa0-llama')],
    /is not an adapter from outrider train --drafter exit/,
  ],
])('refuses %j', async ([flags, message], { expect }) => {
  const { code, stdout, stderr } = await outrider(['generate', ...REQUEST, ...flags]);
  expect([code, stdout, stderr]).toEqual([1, '', expect.stringMatching(message)]);
});

it.runIf(HAS_WEBGPU && THOROUGH).concurrent.for(['--device', '--draft-device'])(
  'gives the same text with %s webgpu, beside the CPU',
  async (flag, { expect }) => {
    const drafter = ['--draft', 'self', '--draft-precision', 'f32'];
    const server = await serve(['--model', model, '--max-batch', 1, ...MIRROR, ...drafter, flag, 'webgpu']);
    try {
      // A target does not wait for a drafter that is compiling shaders, so a first request may go undrafted.
      await until(async () => {
        const [{ tokens, stats }] = await generateJson([...SAMPLING, '--server', server.address]);
        expect(tokens).toEqual(plain.tokens);
        return stats.accepted > 10;
      });
    } finally {
      await server.stop();
    }
  },
);

it('drafts in f16 with shape buckets on both sides', async () => {
  const flags = ['--buckets', '--draft-buckets', '--draft', 'self', '--draft-precision', 'f16', '--tree-size', 3];
  const [{ tokens, stats }] = await generateJson([...REQUEST, ...flags]);
  expect([tokens, stats.accepted > 10]).toEqual([plain.tokens, true]);
});

it.runIf(CAN_PIN)('pins each worker, overlaps them, and counts hits and misses', async () => {
  const server = await serve([
    '--model',
    model,
    '--draft',
    'self',
    ...MIRROR,
    '--device',
    'cpu:0',
    '--draft-device',
    'cpu:1',
  ]);
  try {
    const coresOf = (role) => {
      const tasks = `/proc/${workerOf(server.child.pid, role)}/task`;
      const lists = fs
        .readdirSync(tasks)
        .map((task) => /Cpus_allowed_list:\s*(\S+)/.exec(fs.readFileSync(`${tasks}/${task}/status`, 'utf8'))[1]);
      return [...new Set(lists)];
    };
    expect(['target-worker', 'draft-worker'].map(coresOf)).toEqual([['0'], ['1']]);
    const [{ tokens, stats }] = await generateJson([...SAMPLING, '--server', server.address]);
    expect(tokens).toEqual(plain.tokens);
    expect(await metric(server, 'mirror_rounds_total')).toBe(stats.rounds - 1);
    expect((await outrider(['generate', 'Hi', '--server', server.address, '--schedule', 'mirror'])).stderr).toMatch(
      /is the server's to set/,
    );
  } finally {
    await server.stop();
  }
});

it.runIf(CAN_PIN)('says what the auto schedule chose', async () => {
  const choice = async (...flags) =>
    /--schedule auto chose (.*)/.exec((await outrider(['generate', ...REQUEST, ...flags])).stderr)[1];
  expect(await choice('--engine', 'onnx')).toMatch(
    /^(serial|mirror) \(threads: .* ms a token predicted, over (mirror|serial)/,
  );
  expect(await choice('--device', 'cpu:0', '--draft-device', 'cpu:1')).toMatch(/^mirror in the rounds where it pays/);
  expect(await choice('--device', 'cpu:0', '--draft-device', 'cpu:0')).toMatch(
    /^serial, since the two share one device/,
  );
});

it.runIf(THOROUGH)('draws the rounds, the fallback curves and the projection in the benchmark', async () => {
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
  const { stdout, stderr } = await outrider(['bench', '--model', model, '--prompts', file, ...flags]);
  expect(stdout, stderr).toMatch(/self, 3 nodes, mirror +\| +\d+% +\| +\d+% +\| +\d+% /);
  expect(stdout).toMatch(/target {2}\|P+ *E+ *S+ *C.*\|\ndrafter \|.*[Rr]/);
  expect(stdout).toContain('## A projection, not a measurement');
  const rates = [.../\| 1 of 2 .*/.exec(stdout)[0].matchAll(/(\d+)%/g)].map((match) => Number(match[1]));
  expect([rates, rates[0] > rates[5]]).toEqual([rates.toSorted((a, b) => b - a), true]);
});
