// The choice of engine, as users meet it.
import fs from 'node:fs';
import path from 'node:path';
import { expect, it } from 'vitest';
import { chooseDemoModel } from '../../../src/cli/commands/demo-model.js';
import { SILENT } from '../../../src/model/settings.js';
import { instructionSet } from '../../../src/runtime/native/support.js';
import { GPT2, scratch, tiny } from '../../support/checkpoints.js';
import { descendants, generateJson, outrider, ROOT, serve } from '../../support/processes.js';
import { storedSpeculator } from '../../support/speculators.js';

const model = tiny('gpt2');
const request = ['the', '--model', model, '--threads', 1, '--seed', 1, '--max-tokens', 12, '--ignore-eos'];
const plain = [...request, '--draft', 'none'];
const AUTO = { OUTRIDER_ENGINE: undefined };

it('names what ran the target, and gives the same text in f32 on either engine', async () => {
  const [[native], [onnx]] = await Promise.all([
    generateJson(plain, { env: AUTO }),
    generateJson([...request, '--engine', 'onnx']),
  ]);
  expect([native.engine, onnx.engine]).toEqual([`native/${instructionSet()}`, 'onnx/cpu']);
  expect(native.tokens).toEqual(onnx.tokens);
});

it.runIf(process.platform === 'linux')(
  'never loads ONNX Runtime in a CPU server, whose workers map their weights',
  async () => {
    const flags = [
      '--model',
      model,
      '--precision',
      'q8',
      '--draft',
      `self+${storedSpeculator('eagle-gpt2')}`,
      '--schedule',
      'mirror',
    ];
    const server = await serve(flags, { env: AUTO });
    try {
      const [{ stats }] = await generateJson(['the', '--server', server.address, '--ignore-eos', '--tree-size', 3]);
      expect(stats.drafted).toBeGreaterThan(0);
      const maps = [server.child, ...descendants(server.child.pid)].map(({ pid }) =>
        fs.readFileSync(`/proc/${pid}/maps`, 'utf8'),
      );
      expect(maps.map((map) => /onnxruntime/.test(map))).toEqual([false, false, false]);
      expect(maps.map((map) => /r--s .*native-v1.*weights\.bin/.test(map))).toEqual([false, true, true]);
    } finally {
      await server.stop();
    }
  },
);

it('falls back to ONNX Runtime without a build, and says so in one line', async () => {
  const cwd = scratch();
  fs.cpSync(path.join(ROOT, 'dist'), path.join(cwd, 'dist'), {
    recursive: true,
    filter: (file) => !file.endsWith('onnxruntime'),
  });
  for (const name of ['package.json', 'proto', 'speculators', 'node_modules'])
    fs.symlinkSync(path.join(ROOT, name), path.join(cwd, name));
  const [auto, forced] = await Promise.all(
    [[], ['--engine', 'native']].map((flags) =>
      outrider(['generate', '--json', ...plain, ...flags], { cwd, env: AUTO }),
    ),
  );
  expect(JSON.parse(auto.stdout).engine).toBe('onnx/cpu');
  expect(auto.stderr.match(/.*ONNX Runtime.*/g)).toEqual([
    expect.stringMatching(/slower.*have not been built.*install a C\+\+ compiler/),
  ]);
  expect([forced.code, forced.stderr]).toEqual([1, expect.stringContaining('cannot use the native engine')]);
});

it.each([
  [['--engine', 'native', '--buckets'], {}, '--engine native has no fixed shapes for --buckets'],
  [['--engine', 'native', '--device', 'cuda'], {}, '--engine native runs on CPUs, not on cuda'],
  [[], { OUTRIDER_KERNELS: process.arch === 'x64' ? 'neon' : 'avx2' }, 'this processor lacks'],
])('refuses %j with %j', async (flags, env, message) => {
  const { code, stderr } = await outrider(['generate', ...plain, ...flags], { env: { ...AUTO, ...env } });
  expect([code, stderr]).toEqual([1, expect.stringContaining(message)]);
});

it('gives the demo a smaller model where memory is short, and says why', async () => {
  const said = [];
  const chosen = await chooseDemoModel(
    'native',
    { memoryBytes: 1e9, diskBytes: 1e12 },
    { ...SILENT, info: (line) => said.push(line) },
  );
  expect(chosen.model).toBe(GPT2);
  expect(said).toEqual([
    expect.stringMatching(/smaller model than .*1\.7B.*needs 2\.7 GB of memory, and there is 1\.0 GB/),
    expect.stringMatching(/smaller model than .*360M/),
  ]);
});
