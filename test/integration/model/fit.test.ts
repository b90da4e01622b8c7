import { expect, it } from 'vitest';
import { misfitOf } from '../../../src/launch/model-fit.js';
import { sourceOf, tiny } from '../../support/checkpoints.js';

// This is the shape of an 8B Llama.
const shape = { hidden_size: 4096, intermediate_size: 14336, num_hidden_layers: 32, vocab_size: 128256, head_dim: 128 };
const source = sourceOf(
  tiny('llama', { ...shape, num_attention_heads: 32, num_key_value_heads: 8, tie_word_embeddings: false }),
);
const download = { name: 'big', bytes: 16e9, source, precision: 'f32', engine: 'native', shareInMemory: 1 };
const room = (memory, disk = 100, sharesDisk = true) => ({
  memoryBytes: memory * 1e9,
  diskBytes: disk * 1e9,
  sharesDisk,
});

it.each([
  [{}, room(32), undefined],
  [{}, room(12), /^big in f32 needs about 16.46 GB of memory, and there is 12.00 GB; --precision q8 would fit$/],
  [{ precision: 'q8' }, room(8), /--precision q4 would fit/],
  [{}, room(3), /a model of up to 4.6 billion parameters in q4, or a GGUF file of up to 2.52 GB would fit/],
  [{}, room(32, 22), /32.06 GB of disk, and 22.00 GB is free; --precision q4 would fit/],
  [{}, room(32, 22, false), undefined],
  [{ shareInMemory: 0.5 }, room(12), undefined],
  [{ shareInMemory: 0 }, room(0.2), undefined],
  [
    { source: undefined, bytes: 5e9 },
    room(4),
    /^big needs about 5.55 GB of memory.*; a GGUF file of up to 3.50 GB would fit$/,
  ],
])('says what would fit: %#', (changes, machine, message) => {
  expect(misfitOf({ ...download, ...changes }, machine)).toEqual(message && expect.stringMatching(message));
});
