// The choice of engine, as users meet it.

import fs from 'node:fs';
import path from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { instructionSet } from '../../../src/runtime/native/support.js';
import { defaultThreads } from '../../../src/services/process/environment.js';
import { scratch } from '../../support/checkpoints.js';
import { skipTiming, tinyModel } from '../../support/models.js';
import { descendants, generateJson, outrider, ROOT, serve } from '../../support/processes.js';
import { storedSpeculator } from '../../support/speculators.js';

const model = await tinyModel('gpt2');
const request = ['the', '--model', model, '--seed', 1, '--max-tokens', 12, '--ignore-eos'];
const plain = [...request, '--threads', 1, '--draft', 'none'];
const AUTO = { OUTRIDER_ENGINE: undefined };

describe('on ONNX Runtime, with an empty cache and the default drafters and threads', () => {
  const home = scratch();
  let onnx;
  beforeAll(async () => {
    const env = { XDG_CACHE_HOME: home, OUTRIDER_CACHE_DIR: undefined, ORT_DISABLE_TELEMETRY: undefined };
    onnx = await outrider(['generate', '--json', ...request, '--engine', 'onnx'], { env });
    expect(onnx.code, onnx.stderr).toBe(0);
  });

  it("names what ran the target, and gives the native engine's text in f32", async () => {
    const [native] = await generateJson(plain, { env: AUTO });
    expect(native.engine).toBe(`native/${instructionSet()}`);
    expect(JSON.parse(onnx.stdout)).toMatchObject({ engine: 'onnx/cpu', tokens: native.tokens });
  });

  it.runIf(process.platform === 'linux')(
    "turns the runtime's telemetry off, in the converter and in both workers",
    () => {
      // It would keep its events and a device id here.
      expect(fs.readdirSync(home)).toEqual(['outrider']);
    },
  );

  it.runIf(defaultThreads() > 1)('says which schedule it chose, and what it predicted of the other', () => {
    expect(onnx.stderr).toMatch(
      /--schedule auto chose (serial|mirror) \(threads: .* ms a token predicted, over (mirror|serial)/,
    );
  });
});

it.runIf(process.platform === 'linux')(
  'never loads ONNX Runtime in a CPU server, whose workers map their weights',
  async () => {
    await skipTiming(model, { precision: 'q8' });
    const flags = [
      '--threads',
      1,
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

it('refuses kernels that the processor lacks', async () => {
  const env = { ...AUTO, OUTRIDER_KERNELS: process.arch === 'x64' ? 'neon' : 'avx2' };
  const { code, stderr } = await outrider(['generate', ...plain], { env });
  expect([code, stderr]).toEqual([1, expect.stringContaining('this processor lacks')]);
});
