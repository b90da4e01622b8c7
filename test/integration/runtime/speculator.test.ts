import fs from 'node:fs';
import path from 'node:path';
import { describe, expect, it } from 'vitest';
import { Checkpoint } from '../../../src/model/checkpoint/checkpoint.js';
import { ContextTokens } from '../../../src/model/speculator/context-tokens.js';
import { Speculator } from '../../../src/model/speculator/speculator.js';
import {
  editJson,
  FIXTURES,
  largestDifference,
  readJson,
  scratch,
  sourceOf,
  TINY_VOCAB,
  tiny,
} from '../../support/checkpoints.js';
import { ORIGIN, servedLogits, storedSpeculator, TEXT } from '../../support/speculators.js';

const modelFor = (name) => tiny(name.split('-')[1]);
const open = (folder, model) => new Speculator(sourceOf(folder), new Checkpoint(sourceOf(model)));

function copyOf(name, changes = {}) {
  const folder = scratch();
  fs.cpSync(storedSpeculator(name), folder, { recursive: true });
  editJson(folder, 'config.json', changes);
  return folder;
}

// Ours are of format version 1, and must stay as they are. The others were saved by their own libraries.
it.each(fs.readdirSync(path.join(FIXTURES, 'speculators')))("gives PyTorch's logits for %s", async (name) => {
  const expected = readJson(storedSpeculator(name), 'logits.json').flat();
  for (const earlier of [[], [3, 4, 38, 39]]) {
    const served = await servedLogits(modelFor(name), storedSpeculator(name), { earlier });
    expect(largestDifference(served.flat(), expected)).toBeLessThan(1e-3);
  }
});

it.each(['eagle-gpt2', 'moa0-llama', 'moa1-qwen3'])(
  "%s goes on alone with the logits of PyTorch's draft",
  async (name) => {
    const [first, second, , fourth] = readJson(storedSpeculator(name), 'logits.json');
    const served = await servedLogits(modelFor(name), storedSpeculator(name), { alone: true });
    expect(largestDifference(served.flat(), [first, second, fourth].flat())).toBeLessThan(1e-3);
  },
);

it.each(['moa0-llama', 'moa1-qwen3'])(
  "%s drafts from the activations up to its origin, and no later one's",
  async (name) => {
    const first = async (changed) => {
      const text = TEXT.with(changed, 9);
      return (await servedLogits(modelFor(name), storedSpeculator(name), { text }))[0];
    };
    const unchanged = readJson(storedSpeculator(name), 'logits.json')[0];
    expect(largestDifference(await first(ORIGIN + 2), unchanged)).toBeLessThan(1e-3);
    expect(largestDifference(await first(ORIGIN), unchanged)).toBeGreaterThan(0.01);
  },
);

it("scores a text's latest tokens from outside the vocabulary as the head would", async () => {
  const { rows, head } = await servedLogits(modelFor('eagle-gpt2'), storedSpeculator('eagle-gpt2'));
  const context = new ContextTokens(head, new Set([1, 2]));
  const text = [1, 7, 2, ...Array.from({ length: 63 }, (_, index) => 100 + index), 7];
  context.update(text);
  context.update([...text, 8]);
  const logits = new Float32Array(TINY_VOCAB);
  const scored = context.score(rows[0].final, logits);
  expect(scored).toEqual([...text.slice(4), 8]);
  for (const token of scored) expect(logits[token]).toBeCloseTo(rows[0].logits[token], 3);
});

describe('refuses', () => {
  it('another target, even one of the same shape', () => {
    const tuned = tiny('gpt2');
    const file = path.join(tuned, 'model.safetensors');
    const bytes = fs.readFileSync(file);
    for (let at = bytes.length - 4; at > 8 + bytes.readUInt32LE(0); at -= 64) bytes[at] ^= 1;
    fs.writeFileSync(file, bytes);
    for (const model of [tiny('llama'), tuned])
      expect(() => open(storedSpeculator('eagle-gpt2'), model)).toThrow(
        /was trained for tiny-gpt2, and .* has other weights/,
      );
  });

  it.each([
    [{ version: 3 }, /of version 3, and this Outrider reads up to 2/],
    [{ num_key_value_heads: 3 }, /num_key_value_heads .* must be a divisor/],
    [{ head_dim: 4 }, /q_proj.* has shape/],
    [{ states: [0, 1, 9] }, /reads layers 0, 1, 9/],
  ])('a config with %o', (changes, message) => {
    expect(() => open(copyOf('eagle-gpt2', changes), tiny('gpt2'))).toThrow(message);
  });

  it('weights that are cut off', () => {
    const folder = copyOf('moa0-llama');
    fs.truncateSync(path.join(folder, 'model.safetensors'), 20_000);
    expect(() => open(folder, tiny('llama'))).toThrow(/is damaged: it is cut off/);
  });

  it('a published checkpoint of another kind or size', () => {
    const open2 = (changes) => () => open(copyOf('speculators-llama', changes), tiny('llama'));
    expect(open2({ speculators_model_type: 'mlp' })).toThrow(/speculators_model_type "mlp" is not supported/);
    expect(open2({ target_hidden_size: 4096 })).toThrow(/is for a target 4096 wide/);
  });
});
