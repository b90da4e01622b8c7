import fs from 'node:fs';
import path from 'node:path';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { planStack, unpreparedModels } from '../../../src/launch/stack-plan.js';
import { Checkpoint } from '../../../src/model/checkpoint/checkpoint.js';
import { writeAtomically } from '../../../src/model/files.js';
import { matchesChecksums, takeChecksums } from '../../../src/model/weights/checksums.js';
import { loadWithAddOns } from '../../../src/runner/add-ons.js';
import { UNSHARDED } from '../../../src/runtime/collective.js';
import { loadPart } from '../../../src/sharding/load-part.js';
import { editJson, randomLlama, readJson, scratch, specOf, tiny } from '../../support/checkpoints.js';
import { flipByte, fullDisk, leaveFree, listener } from '../../support/faults.js';
import { storedSpeculator } from '../../support/speculators.js';

afterEach(() => vi.restoreAllMocks());

const filesIn = (cacheDir, pattern) =>
  fs
    .readdirSync(cacheDir, { recursive: true })
    .filter((name) => pattern.test(name))
    .map((name) => path.join(cacheDir, name));

/** Loads a model's weights alone, with no timing. */
async function load(spec) {
  const reporter = listener();
  const checkpoint = new Checkpoint(spec.source);
  const model = await loadPart(spec, { checkpoint }, UNSHARDED, {}, reporter);
  const { logits } = await model.read([1, 2, 3]);
  model.release();
  checkpoint.close();
  return { logits, said: reporter.said, ...model.weights };
}

/** Loads all that a worker would. */
async function run(spec) {
  const reporter = listener();
  const { runner } = await loadWithAddOns(spec, reporter);
  const { logits } = await runner.model.read([1, 2, 3]);
  runner.release();
  return { logits, said: reporter.said };
}

function makeReadOnly() {
  const refuse = () => {
    throw Object.assign(new Error('EROFS: read-only file system'), { code: 'EROFS', syscall: 'open' });
  };
  for (const name of ['accessSync', 'writeFileSync', 'mkdirSync', 'rmSync'])
    vi.spyOn(fs, name).mockImplementation(refuse);
}

const dropChecksums = (folder) => editJson(folder, 'manifest.json', { checksum: undefined, checksums: undefined });

function moveTensor(folder) {
  const { tensors } = readJson(folder, 'manifest.json');
  tensors['0.qkv.gain'].offset += 64;
  editJson(folder, 'manifest.json', { tensors });
}

describe.each(['native', 'onnx'])('on the %s engine', (engine) => {
  const newSpec = (more = {}) => specOf(tiny('llama'), { engine, cacheDir: scratch(), ...more });

  it.each([
    ['a flipped bit', (folder) => flipByte(path.join(folder, 'weights.bin'), 5000), /weights.bin is damaged/],
    ['no weights', (folder) => fs.rmSync(path.join(folder, 'weights.bin')), /weights.bin is damaged/],
    ['an edited manifest', moveTensor, /manifest.json is damaged/],
    ['a cut-off manifest', (folder) => fs.truncateSync(path.join(folder, 'manifest.json'), 9), /manifest.json is dam/],
    ['no checksums', dropChecksums, /has no checksums/],
  ])('rebuilds an entry with %s, and says so once', async (_, damage, message) => {
    const spec = newSpec();
    const first = await load(spec);
    damage(first.folder);
    const second = await load(spec);
    expect(second.logits).toEqual(first.logits);
    expect(second.said).toEqual([expect.stringMatching(message), expect.stringContaining('Converting')]);
    expect((await load(spec)).said).toEqual([]);
  });

  it("uses a read-only cache, the first release's too, but not a damaged one", async () => {
    const spec = newSpec();
    const { folder, logits } = await load(spec);
    const loadReadOnly = () => {
      makeReadOnly();
      return load(spec).finally(() => vi.restoreAllMocks());
    };
    expect(await loadReadOnly()).toMatchObject({ logits, said: [] });
    flipByte(path.join(folder, 'weights.bin'), 5000);
    await expect(loadReadOnly()).rejects.toThrow(/weights.bin is damaged.*read-only; give a --cache-dir/);
    flipByte(path.join(folder, 'weights.bin'), 5000);
    dropChecksums(folder);
    expect(await loadReadOnly()).toMatchObject({ logits, said: [] });
  });

  it.each(['f32', 'q8', 'q4'])(
    'refuses to convert to %s without room, and needs little more than it takes',
    async (precision) => {
      const spec = specOf(randomLlama({ hidden: 64, context: 48 }), { engine, precision, cacheDir: scratch() });
      await load(spec);
      // ONNX Runtime quantises from a copy in f32, which takes room for a while.
      if (engine === 'onnx') await load({ ...spec, precision: 'f32' });
      const taken = filesIn(spec.cacheDir, /weights.bin$/).reduce((sum, file) => sum + fs.statSync(file).size, 0);
      const cacheDir = scratch();
      leaveFree(0.75 * taken);
      await expect(load({ ...spec, cacheDir })).rejects.toThrow(
        new RegExp(`converting .* needs \\d+ kB of disk space in ${cacheDir}.*--cache-dir`),
      );
      leaveFree(1.05 * taken);
      expect((await load({ ...spec, cacheDir })).logits).toHaveLength(1);
    },
  );

  it('names the folder if the disk fills all the same, and leaves nothing behind', async () => {
    const spec = newSpec();
    vi.spyOn(fs, 'writeSync').mockImplementation(fullDisk);
    await expect(load(spec)).rejects.toThrow(new RegExp(`cannot write ${spec.cacheDir}.*disk is full.*--cache-dir`));
    expect(filesIn(spec.cacheDir, /\//)).toEqual([]);
  });
});

it('names the file in any other write to a full disk', () => {
  const file = path.join(scratch(), 'router.json');
  vi.spyOn(fs, 'writeFileSync').mockImplementation(fullDisk);
  expect(() => writeAtomically(file, '')).toThrow(`cannot write ${file}: the disk is full`);
});

describe('a large file of weights', () => {
  function largeFile() {
    const file = path.join(scratch(), 'weights.bin');
    fs.writeFileSync(file, Buffer.alloc(20e6, 'weights'));
    fs.utimesSync(file, 1, 1);
    return { file, checksums: takeChecksums(file) };
  }

  it('is only sampled until it is touched, and then read in full once', () => {
    const { file, checksums } = largeFile();
    const reads = vi.spyOn(fs, 'readSync');
    const bytesRead = () => {
      reads.mockClear();
      expect(matchesChecksums(file, checksums)).toBe(true);
      return reads.mock.results.reduce((sum, { value }) => sum + value, 0);
    };
    expect(bytesRead()).toBeLessThan(1e5);
    fs.utimesSync(file, 2, 2);
    expect(bytesRead()).toBeGreaterThan(20e6);
    expect(bytesRead()).toBeLessThan(1e5);
  });

  it('fails for one flipped bit, even with its modification time put back', () => {
    const { file, checksums } = largeFile();
    flipByte(file, 9_000_001);
    fs.utimesSync(file, 1, 1);
    expect(matchesChecksums(file, checksums)).toBe(false);
  });

  it('fails for a lost stretch that the file system has not noticed', () => {
    const { file, checksums } = largeFile();
    const before = fs.statSync(file, { bigint: true });
    fs.writeFileSync(file, fs.readFileSync(file).fill(0, 5e6, 8e6));
    vi.spyOn(fs, 'statSync').mockReturnValue(before);
    expect(matchesChecksums(file, checksums)).toBe(false);
  });
});

/** Changes a digit of a number after `field`, so that the file stays valid JSON. */
const editNumber = (field) => (file) => {
  const text = fs.readFileSync(file, 'utf8');
  flipByte(file, text.indexOf('.', text.indexOf(field)) + 1);
};

it.each([
  ['a later shard', { shards: 2 }, /1-of-2.weights.bin$/, (file) => flipByte(file, 5000)],
  ['a latency profile', {}, /latency-/, editNumber('passMs')],
  ['a graph', { engine: 'onnx' }, /graph-/, (file) => flipByte(file, 100)],
  ['a calibration', { calibration: 'auto' }, /calibrations.\w+.json/, editNumber('quantile')],
])('has the converter rebuild %s that is damaged', async (_, { shards, ...options }, pattern, damage) => {
  const model = randomLlama({ context: 80 });
  const cacheDir = scratch();
  const plan = await planStack(
    { model, cacheDir, draft: 'none', threads: 1, tensorParallel: shards, ...options },
    1,
    listener(),
  );
  const first = await run(plan.target);
  expect(unpreparedModels(plan)).toEqual([]);
  const [file] = filesIn(cacheDir, pattern);
  damage(file);
  expect(unpreparedModels(plan)).toEqual([plan.target]);
  const second = await run(plan.target);
  expect(second.said[0]).toContain(`${file} is damaged`);
  expect(second.logits).toEqual(first.logits);
  expect(unpreparedModels(plan)).toEqual([]);
});

it("quantises a shard as before when the whole's record of its quantisation is damaged", async () => {
  const spec = specOf(randomLlama({ context: 48 }), {
    engine: 'onnx',
    precision: 'q8',
    shards: 2,
    cacheDir: scratch(),
  });
  const first = await run(spec);
  flipByte(filesIn(spec.cacheDir, /treatments.bin/)[0], 200);
  fs.rmSync(filesIn(spec.cacheDir, /1-of-2$/)[0], { recursive: true });
  const second = await run(spec);
  expect(second.said[0]).toMatch(/treatments.bin is damaged/);
  expect(second.logits).toEqual(first.logits);
});

it('calibrates once for all native shards, and again if the record of that is damaged', async () => {
  const spec = specOf(randomLlama({ context: 48 }), {
    engine: 'native',
    precision: 'q4',
    shards: 2,
    cacheDir: scratch(),
  });
  const first = await run(spec);
  expect(first.said.filter((line) => line.startsWith('Calibrating'))).toHaveLength(1);
  flipByte(filesIn(spec.cacheDir, /treatments.bin/)[0], 200);
  // The leader's weights were made from the record, and are now made from a calibration of its own.
  fs.rmSync(filesIn(spec.cacheDir, /0-of-2$/)[0], { recursive: true });
  const second = await run(spec);
  expect(second.said.join()).toMatch(/treatments.bin is damaged/);
  expect(second.logits).toEqual(first.logits);
});

it("says in the plan that a speculator's and an early exit's weights are damaged, and rebuilds them", async () => {
  const cacheDir = scratch();
  const options = {
    model: tiny('gpt2'),
    draft: storedSpeculator('eagle-gpt2'),
    schedule: 'mirror',
    cacheDir,
    threads: 1,
  };
  const planAndRun = async () => {
    const reporter = listener();
    await run((await planStack(options, 1, reporter)).target);
    return reporter.said.toSorted();
  };
  await planAndRun();
  const files = filesIn(cacheDir, /q8.weights.bin$/).toSorted();
  const whole = files.map((file) => fs.readFileSync(file));
  for (const file of files) flipByte(file, 100);
  expect(files).toHaveLength(2);
  expect(await planAndRun()).toEqual(files.map((file) => expect.stringContaining(`${file} is damaged`)));
  expect(files.map((file, index) => fs.readFileSync(file).equals(whole[index]))).toEqual([true, true]);
});
