import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { describe, expect, it } from 'vitest';
import { Checkpoint } from '../../../src/model/checkpoint/checkpoint.js';
import { SafetensorsFile } from '../../../src/model/checkpoint/safetensors.js';
import { SILENT } from '../../../src/model/settings.js';
import { ensureWeights } from '../../../src/runtime/onnx/weights.js';
import {
  editJson,
  loadModel,
  randomLlama,
  scratch,
  sourceOf,
  tiny,
  writeSafetensors,
} from '../../support/checkpoints.js';

const weightsOf = (folder) => path.join(folder, 'model.safetensors');
const logitsOf = async (folder) => (await (await loadModel(folder)).read([1, 2, 3])).logits;

it('reads tensors that lie beyond 4 GB', async () => {
  const large = randomLlama({ gap: 2 ** 32 + 12 });
  expect(fs.statSync(weightsOf(large)).size).toBeGreaterThan(2 ** 32);
  expect(await logitsOf(large)).toEqual(await logitsOf(randomLlama()));
});

it('widens f16, subnormals too, and bf16, and refuses other types by name', () => {
  const file = path.join(scratch(), 'a.safetensors');
  writeSafetensors(file, {
    half: { dtype: 'F16', shape: [4], values: Uint16Array.of(0x3c00, 0xc100, 0x0001, 0x7bff) },
    brain: { dtype: 'BF16', shape: [2], values: Uint16Array.of(0x3f80, 0xc020) },
    small: { dtype: 'F8_E4M3', shape: [1], values: Uint8Array.of(1) },
  });
  const tensors = new SafetensorsFile(file);
  expect([...tensors.tensor('half').read(0, 4)]).toEqual([1, -2.5, 2 ** -24, 65504]);
  expect([...tensors.tensor('brain').read(1, 1)]).toEqual([-2.5]);
  expect(() => tensors.tensor('small')).toThrow('small is F8_E4M3');
});

it('reads a config saved as UTF-16', async () => {
  const folder = tiny('opt');
  const file = path.join(folder, 'config.json');
  fs.writeFileSync(file, `\uFEFF${fs.readFileSync(file, 'utf8')}\r\n`, 'utf16le');
  expect(await logitsOf(folder)).toEqual(await logitsOf(tiny('opt')));
});

it.each([
  ['a cut-off file', (folder) => fs.truncateSync(weightsOf(folder), 20_000), /cut off at 20000 of \d+ bytes/],
  ['an empty file', (folder) => fs.truncateSync(weightsOf(folder), 0), /cut off/],
  ['a web page', (folder) => fs.writeFileSync(weightsOf(folder), '<html>Not found</html>'), /safetensors header/],
  ['a Git LFS pointer', (folder) => fs.writeFileSync(weightsOf(folder), 'version https://git-lfs'), /git lfs pull/],
  ['no weights', (folder) => fs.rmSync(weightsOf(folder)), /has no model.safetensors/],
  ['no config', (folder) => fs.rmSync(path.join(folder, 'config.json')), /has no config.json/],
  [
    'a broken config',
    (folder) => fs.writeFileSync(path.join(folder, 'config.json'), '{"a":'),
    /config.json is damaged/,
  ],
  ['a missing tensor', (folder) => editJson(folder, 'config.json', { n_layer: 3 }), /no tensor transformer.h.2/],
  [
    'a wrong shape',
    (folder) => editJson(folder, 'config.json', { n_inner: 64 }),
    /has shape \[32,128\], but config.json implies \[32,64\]/,
  ],
  [
    'NaNs',
    (folder) => fs.writeFileSync(weightsOf(folder), fs.readFileSync(weightsOf(folder)).fill(255, 9000, 9100)),
    /not finite/,
  ],
])('names the cause for %s', async (_, damage, message) => {
  const folder = tiny('gpt2');
  damage(folder);
  await expect(loadModel(folder)).rejects.toThrow(message);
});

it('names a missing shard, and will not follow an index out of its folder', async () => {
  const folder = tiny('qwen2');
  fs.rmSync(path.join(folder, 'model-00002-of-00003.safetensors'));
  await expect(loadModel(folder)).rejects.toThrow('has no model-00002-of-00003.safetensors');
  editJson(folder, 'model.safetensors.index.json', { weight_map: { a: '../other.safetensors' } });
  await expect(loadModel(folder)).rejects.toThrow('not the name of a file beside it');
});

describe('the cache of converted weights', () => {
  function converter(folder) {
    const [cacheDir, said] = [scratch(), []];
    const reporter = { ...SILENT, info: (message) => said.push(message) };
    const convert = () => ensureWeights(new Checkpoint(sourceOf(folder)), 'f32', { cacheDir, threads: 1, reporter });
    return { convert, said, entries: () => fs.readdirSync(path.join(cacheDir, 'v1')) };
  }

  it('converts once, even when asked twice at the same time', async () => {
    const { convert, said, entries } = converter(tiny('gpt2'));
    await Promise.all([convert(), convert()]);
    await convert();
    expect(said).toHaveLength(1);
    expect(entries()).toHaveLength(1);
  });

  it('converts again after the checkpoint changes', async () => {
    const folder = tiny('gpt2');
    const { convert } = converter(folder);
    const first = await convert();
    fs.utimesSync(weightsOf(folder), 1, 1);
    expect((await convert()).folder).not.toBe(first.folder);
  });

  it('rebuilds a damaged entry, and clears what a killed conversion left', async () => {
    const { convert, entries } = converter(tiny('gpt2'));
    const { folder } = await convert();
    const whole = fs.readFileSync(path.join(folder, 'weights.bin'));
    fs.truncateSync(path.join(folder, 'weights.bin'), 100);
    fs.mkdirSync(path.join(folder, '..', `partial-${os.hostname()}-99999999-abc`));
    await convert();
    expect(fs.readFileSync(path.join(folder, 'weights.bin')).equals(whole)).toBe(true);
    expect(entries()).toEqual([path.basename(folder)]);
  });

  it('keeps nothing of a conversion that fails', async () => {
    const { convert, entries } = converter(tiny('gpt2', { n_layer: 3 }));
    await expect(convert()).rejects.toThrow('no tensor');
    expect(entries()).toEqual([]);
  });
});
