// These need PyTorch, which the command installs the first time. `npm run test:training` runs them.

import fs from 'node:fs';
import path from 'node:path';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { Checkpoint } from '../../src/model/checkpoint/checkpoint.js';
import { SILENT } from '../../src/model/settings.js';
import { settle } from '../../src/options/option.js';
import { ensureWeights } from '../../src/runtime/onnx/weights.js';
import { jobOf } from '../../src/training/job.js';
import { TRAIN_OPTIONS } from '../../src/training/options.js';
import { ensurePython } from '../../src/training/python.js';
import { TrainerHost } from '../../src/training/requests.js';
import {
  CACHE,
  largestDifference,
  readJson,
  readSafetensors,
  scratch,
  sharedTiny,
  sourceOf,
  tiny,
  writeSafetensors,
} from '../support/checkpoints.js';
import { anyAlive, descendants, generateJson, launch, outrider, ROOT, start, until } from '../support/processes.js';
import { DEPTH, ORIGIN, servedLogits, storedSpeculator, TEXT } from '../support/speculators.js';
import { warmVenv } from './warm-venv.js';

const VENV = path.join(ROOT, 'node_modules', '.cache', 'training');
let warm;
beforeAll(async () => {
  await ensurePython(VENV, SILENT);
  warm = await warmVenv(VENV);
}, 1_200_000);
afterAll(() => warm?.stop());

/** One batch of samples and a fixed number of steps, so that the machine's speed plays no part. */
const SHORT = ['--disk-gb', 0.001, '--steps', 30, '--threads', 1];
const command = (model, out, ...flags) => [
  'train',
  '--venv',
  warm.folder,
  '--model',
  model,
  '--out',
  out,
  ...SHORT,
  ...flags,
];
/** With these flags a run starts Python itself, as it does for users. */
const OWN_PYTHON = ['--venv', VENV];

async function python(args, env = {}) {
  const ended = await launch(warm.python, args, { env: { PYTHONPATH: 'training', ...env } }).ended;
  expect(ended.code, ended.stderr).toBe(0);
  return ended;
}

/**
 * A tiny model with a context of 96 tokens. Training texts fill the context up to 256 tokens, and their cost grows
 * faster than their length.
 */
function shortModel(family) {
  const context = 96;
  const folder = tiny(family, { [family === 'gpt2' ? 'n_positions' : 'max_position_embeddings']: context });
  const file = path.join(folder, 'model.safetensors');
  const tensors = readSafetensors(file);
  for (const [name, tensor] of Object.entries(tensors).filter(([each]) => /wpe|embed_positions/.test(each))) {
    // OPT's positions start at 2.
    const rows = context + (family === 'opt' ? 2 : 0);
    const [stored, width] = tensor.shape;
    tensors[name] = {
      ...tensor,
      shape: [rows, width],
      values: tensor.values.subarray(0, (tensor.values.length / stored) * rows),
    };
  }
  writeSafetensors(file, tensors);
  return folder;
}

async function train(model, ...flags) {
  const out = scratch();
  const { code, stdout, stderr } = await outrider(command(model, out, ...flags));
  expect([code, stdout], stderr).toEqual([0, '']);
  expect(fs.readdirSync(out)).toEqual(['config.json', 'model.safetensors']);
  return { out, stderr, config: readJson(out, 'config.json') };
}

async function jobFile(model, options) {
  const target = new Checkpoint(sourceOf(model));
  const { fields } = jobOf(
    settle(TRAIN_OPTIONS, { ...options, device: 'cpu' }, String),
    { prompts: [], texts: [] },
    target,
  );
  const converted = (await ensureWeights(target, 'f32', { cacheDir: CACHE, threads: 1, reporter: SILENT })).folder;
  const job = path.join(scratch(), 'job.json');
  fs.writeFileSync(job, JSON.stringify({ ...fields, converted, threads: 1, work: '', out: '' }));
  return job;
}

async function pytorchLogits(model, folder) {
  const { kind: drafter, tli, tracks, streams, width } = readJson(folder, 'config.json');
  const job = await jobFile(model, { drafter, tli, tracks, streams, width });
  const args = ['test/reference/speculator_logits.py', job, folder, JSON.stringify(TEXT), ORIGIN, DEPTH];
  return JSON.parse((await python(args)).stdout);
}

it.for([
  ['eagle', 'gpt2', []],
  ['block', 'llama', []],
  ['moa', 'llama', ['--sampler', 'pytorch']],
  ['moa', 'qwen3', ['--tli', 1]],
  ['moa', 'opt', ['--tli', 1]],
  ['moa', 'llama', ['--width', 24]],
  ['spd', 'gpt2', []],
])("trains %s for %s with %j, and serving gives PyTorch's logits", async ([drafter, family, flags]) => {
  const model = shortModel(family);
  const { out, stderr, config } = await train(model, '--drafter', drafter, ...flags);
  const taus = [...stderr.matchAll(/held-out τ ([\d.]+)/g)].map((match) => Number(match[1]));
  expect(taus.at(-1), stderr).toBeGreaterThan(taus[0]);
  expect(config).toMatchObject({
    format: 'outrider-speculator',
    version: flags.includes('--width') ? 2 : 1,
    kind: drafter,
    target: { name: model },
    training: { sampler: flags.includes('pytorch') ? 'pytorch' : 'native q8' },
  });
  const logits = await pytorchLogits(model, out);
  expect(largestDifference((await servedLogits(model, out)).flat(), logits.flat())).toBeLessThan(1e-3);
});

it('trains a speculator further, and only as what it is', async () => {
  // Short texts would make τ too noisy to compare between two sets of them.
  const model = sharedTiny('gpt2');
  const first = await train(model, '--steps', 60);
  const second = await train(model, '--from', first.out, '--steps', 5, '--objective', 'atspeed-s');
  const [untrained, inherited] = [first, second].map(({ stderr }) => Number(/held-out τ ([\d.]+)/.exec(stderr)[1]));
  const reached = first.config.training.held_out.tau;
  expect(Math.abs(inherited - reached), second.stderr).toBeLessThan((reached - untrained) / 3);
  expect(inherited.toFixed(2), 'other text is held out').not.toBe(reached.toFixed(2));
  expect(second.config).toMatchObject({
    training: { steps: 5, objective: 'atspeed-s', beams: 10 },
    earlier_training: [first.config.training],
  });

  for (const [args, message] of [
    [command(model, scratch(), '--from', first.out, '--drafter', 'moa'), /needs --drafter eagle/],
    [command(sharedTiny('llama'), scratch(), '--from', first.out), /was trained for .* has other weights/],
    [command(model, scratch(), '--from', model), /is not a folder that outrider train has finished/],
    [command(model, first.out, '--from', first.out), /is not empty; give another --out/],
  ]) {
    expect((await outrider(args)).stderr).toMatch(message);
  }
});

/** Has the native engine write two texts after a preamble, and describes the trace of them that it saved. */
async function nativeTrace(model) {
  const target = new Checkpoint(sourceOf(model));
  const host = new TrainerHost(target, 'f32', { cacheDir: CACHE, threads: 1, reporter: SILENT });
  const states = [1, target.architecture.layers.length];
  const preamble = TEXT.slice(0, 35);
  const file = path.join(scratch(), 'trace.bin');
  await host.answer({ kind: 'load', states, sequences: 2 });
  const batch = { openings: [TEXT.slice(0, 3), TEXT.slice(0, 6)], length: 20, coolFrom: [8, 8], temperature: 0.7 };
  const { texts } = await host.answer({ kind: 'write', ...batch, preamble, seed: 1 });
  await host.answer({ kind: 'trace', file, first: 0, count: 2, hasCache: true });
  host.release();
  return JSON.stringify({ file, texts, states, preamble });
}

it('passes its Python unit tests, of the losses and of the samples', async () => {
  const model = sharedTiny('gpt2');
  const env = { JOB: await jobFile(model, { from: storedSpeculator('eagle-gpt2') }), TRACE: await nativeTrace(model) };
  const { stderr } = await python(['-m', 'unittest', 'discover', 'test/training'], env);
  expect(stderr).toMatch(/Ran \d\d tests/);
});

it('goes on after a kill, and only with the same run', async () => {
  const [model, out] = [shortModel('gpt2'), scratch()];
  const args = command(model, out, '--steps', 60);
  const first = start([...args, ...OWN_PYTHON]);
  await until(() => /step \d+/.test(first.stderr));
  const children = descendants(first.child.pid).map(({ pid }) => pid);
  first.child.kill('SIGKILL');
  expect(children).toHaveLength(1);
  await until(() => !anyAlive(children));

  expect((await outrider([...args, '--seed', 1])).stderr).toMatch(/holds an unfinished run of another/);
  const { code, stderr } = await outrider(args);
  expect(code, stderr).toBe(0);
  const steps = Number(/resumed with [\d,]+ tokens sampled and (\d+) steps/.exec(stderr)[1]);
  expect([steps > 0, readJson(out, 'config.json').training.steps === 60, /min: sampled/.test(stderr)]).toEqual([
    true,
    true,
    false,
  ]);

  const request = ['Hello', '--model', model, '--max-tokens', 60, '--ignore-eos', '--temperature', 0.7, '--seed', 3];
  const [[plain], [drafted]] = await Promise.all(
    ['none', out].map((draft) => generateJson([...request, '--draft', draft, '--tree-size', 16])),
  );
  expect(drafted.tokens).toEqual(plain.tokens);
  expect(drafted.stats.accepted).toBeGreaterThan(10);
});

it("trains the early-exit adapters on the user's prompts and texts, and reports top-κ agreement", async () => {
  const [prompts, texts] = ['prompts.txt', 'texts.jsonl'].map((name) => path.join(scratch(), name));
  fs.writeFileSync(prompts, Buffer.from('\uFEFFone\r\n\r\ntwo\r\n', 'utf16le'));
  fs.writeFileSync(texts, `${JSON.stringify({ text: 'A long text. '.repeat(100) })}\n`);
  const model = sharedTiny('llama');
  const { out, stderr, config } = await train(model, '--drafter', 'exit', '--prompts', prompts, '--texts', texts);
  expect(stderr).toMatch(/top-κ agreement .*layer 1: (\d+% ?){5}/);
  expect(config.training).toMatchObject({ prompts: 2, texts: 1 });
  const [early, late] = Object.values(config.training.held_out.agreement).map(Object.values);
  expect(early).toEqual(early.toSorted());
  expect(late[0]).toBeGreaterThan(early[0]);
  expect((await outrider(['generate', 'Hi', '--model', model, '--draft', out])).stderr).toMatch(
    /kinds that draft from/,
  );
  const request = ['Hello', '--model', model, '--max-tokens', 30, '--seed', 3];
  const [[plain], [mirrored]] = await Promise.all(
    [
      ['--draft', 'none'],
      ['--schedule', 'mirror', '--exit-adapter', out, '--tree-size', 2],
    ].map((flags) => generateJson([...request, ...flags])),
  );
  expect(mirrored.tokens).toEqual(plain.tokens);
});

it('stops on SIGTERM, with its Python', async () => {
  const run = start(command(shortModel('gpt2'), scratch(), '--steps', 1e6, ...OWN_PYTHON));
  await until(() => run.stderr.includes('sampled'));
  const children = descendants(run.child.pid).map(({ pid }) => pid);
  run.child.kill('SIGTERM');
  expect((await run.ended).code).toBe(143);
  await until(() => !anyAlive(children));
});

it('ends with the cause when the native engine cannot save its samples', async () => {
  const out = scratch();
  fs.mkdirSync(path.join(out, 'unfinished', 'trace.bin'), { recursive: true });
  const { code, stderr } = await outrider(command(shortModel('llama'), out));
  expect([code, stderr]).toEqual([1, expect.stringMatching(/outrider: cannot write .*trace\.bin: EISDIR/)]);
});

it('names a device that is missing', async () => {
  const { code, stderr } = await outrider(command(sharedTiny('gpt2'), scratch(), '--device', 'cuda:99', ...OWN_PYTHON));
  expect([code, stderr]).toEqual([
    1,
    expect.stringMatching(/outrider: training failed: PyTorch cannot use the device cuda:99/),
  ]);
});
