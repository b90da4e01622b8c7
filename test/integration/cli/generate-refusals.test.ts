// Command lines that `outrider generate` refuses before it has loaded a model. test/e2e/cli has how a refusal is printed.
import fs from 'node:fs';
import path from 'node:path';
import { afterAll, describe, expect, it } from 'vitest';
import { scratch, tiny } from '../../support/checkpoints.js';
import { mockHub } from '../../support/mock-hub.js';
import { refusalOf } from '../../support/refusal.js';
import { storedSpeculator } from '../../support/speculators.js';

// Nothing converts these copies, so each refusal must come before the slow steps.
const model = tiny('llama');
const gpt2 = tiny('gpt2');

const hub = await mockHub(tiny('gpt2'));
hub.corrupt = true;
afterAll(() => hub.close());

function fileWith(content) {
  const file = path.join(scratch(), 'prompts');
  fs.writeFileSync(file, content);
  return file;
}

describe('models and prompts', () => {
  const cutOff = tiny('gpt2');
  fs.truncateSync(path.join(cutOff, 'model.safetensors'), 9000);
  const foreign = tiny('llama', {}, 'sentencepiece');

  it.each([
    ['a wrong model name', ['x', '--model', 'acme/nothing'], 'acme/nothing was not found'],
    ['a damaged download', ['x', '--model', 'acme/model'], 'does not match its checksum'],
    ['a damaged checkpoint', ['x', '--model', cutOff], 'model.safetensors is damaged'],
    [
      'a checkpoint that does not fit its config',
      ['x', '--model', tiny('gpt2', { n_layer: 3 })],
      'no tensor transformer.h.2',
    ],
    ['an empty prompt', ['', '--model', model], 'the prompt is empty'],
    ['an over-long prompt', ['X'.repeat(400), '--model', gpt2], 'it has 400 tokens'],
    [
      'an over-long prompt late in a file',
      ['--prompts', fileWith(`a\n\n${'X'.repeat(400)}`), '--model', model],
      'prompts:3: the prompt is too long',
    ],
    [
      'a cache that cannot be made',
      ['x', '--model', model, '--cache-dir', '/proc/none/x'],
      'cannot make the cache folder',
    ],
    ['a missing file', ['--prompts', 'nothing.txt'], 'cannot read nothing.txt'],
    [
      'another tokenizer',
      ['x', '--model', model, '--draft', foreign],
      `drafter ${foreign} and target ${model} have different tokenizers`,
    ],
    [
      'an unknown drafter',
      ['x', '--model', model, '--draft', 'egale'],
      'not one of none, ngram, recycle, spectra, self',
    ],
    ['a bad value', ['x', '--top-p', '1,5'], '--top-p must be a number from 0 to 1, not "1,5"'],
    ['a chat with no template', ['x', '--chat', '--model', gpt2], 'has no chat template'],
  ])('refuses %s', async (_, args, cause) => {
    const env = {
      HF_ENDPOINT: hub.endpoint,
      HF_HUB_CACHE: scratch(),
      HF_HUB_OFFLINE: '0',
      NO_PROXY: '127.0.0.1',
    };
    expect(await refusalOf(['generate', ...args], { env })).toContain(cause);
  });
});

describe('devices, engines and shards', () => {
  const MIRROR = ['--schedule', 'mirror', '--tree-size', 3];

  it.each([
    [['--device', 'gpu'], /--device must be cpu, cpu:CORES/],
    [['--device', 'cpu:9999'], /cannot use cpu:9999: /],
    [['--draft', storedSpeculator('moa0-llama'), '--draft-device', 'webgpu'], /runs only on the CPU/],
    [[...MIRROR, '--exit-layer', 2], /--exit-layer must be under 2/],
    [
      [...MIRROR, '--exit-adapter', storedSpeculator('moa0-llama')],
      /is not an adapter from outrider train --drafter exit/,
    ],
    [['--engine', 'native', '--buckets'], /--engine native has no fixed shapes for --buckets/],
    [['--engine', 'native', '--device', 'cuda'], /--engine native runs on CPUs, not on cuda/],
    [['--tensor-parallel', 4], /--tensor-parallel 4 does not fit .* The counts that fit are 1, 2$/],
    [
      ['--tensor-parallel', 3, '--shards', '127.0.0.1:1'],
      /--tensor-parallel is 3, but the target and those in --shards make 2/,
    ],
    [['--shards', '127.0.0.1:1', '--shards', '127.0.0.1:1'], /--shards names 127.0.0.1:1 twice/],
    [
      ['--tensor-parallel', 2, '--draft', storedSpeculator('moa0-llama')],
      /keys and values, which are out of reach in shards/,
    ],
    [['--draft', storedSpeculator('spd-llama'), '--draft-tensor-parallel', 3], /must be 1 or 2, the tracks of/],
    [['--draft', storedSpeculator('spd-llama'), '--draft-streams', 3], /--draft-streams must be at most 2/],
  ])('refuses %j', async (flags, message) => {
    expect(await refusalOf(['generate', 'Hello', '--model', model, ...flags])).toMatch(message);
  });
});

describe('drafters', () => {
  it.each([
    [storedSpeculator('moa0-llama'), /was trained for tiny-llama/],
    ['eagle', /no eagle drafter ships for .*; make one with outrider train --drafter eagle/],
    ['ngram+reader', /must name a trained drafter/],
    [`${gpt2}+reader`, /is not a speculator/],
  ])('refuses --draft %s', async (draft, message) => {
    expect(await refusalOf(['generate', 'Hello', '--model', gpt2, '--draft', draft])).toMatch(message);
  });
});
