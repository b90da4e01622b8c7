// Each reader of stored files is given mutations of a good file. It must read the file, or throw an OutriderError.
import fs from 'node:fs';
import path from 'node:path';
import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { readPrompts } from '../../../src/cli/files/prompt-file.js';
import { readTexts } from '../../../src/cli/files/text-files.js';
import { readCorpus } from '../../../src/drafting/corpus/corpus-file.js';
import { readRouter } from '../../../src/drafting/drafters/whiflash/router-file.js';
import { findDrafter } from '../../../src/drafting/find-speculator.js';
import { OutriderError } from '../../../src/errors.js';
import { readCalibration } from '../../../src/model/arc/calibration-file.js';
import { withCheckpoint } from '../../../src/model/checkpoint/checkpoint.js';
import { valuesIdentity } from '../../../src/model/checkpoint/identity.js';
import { checkpointEmbedder } from '../../../src/model/embedder.js';
import { SILENT } from '../../../src/model/settings.js';
import { inspectWeights } from '../../../src/model/weights/inspect.js';
import { projectionsOf } from '../../../src/model/weights/projections.js';
import { FIXTURES, loadModel, scratch, sourceOf, tiny } from '../../support/checkpoints.js';
import { editedBytes, jsonMutations, RUNS } from '../../support/mutations.js';
import { storedSpeculator } from '../../support/speculators.js';

function safetensorsMutations(bytes) {
  const end = 8 + bytes.readUInt32LE();
  const withHeader = (header) =>
    Buffer.concat([Buffer.from(BigUint64Array.of(BigInt(header.length)).buffer), header, bytes.subarray(end)]);
  return fc.oneof(jsonMutations(bytes.subarray(8, end)).map(withHeader), editedBytes(bytes, 8), editedBytes(bytes));
}

function corpusMutations(bytes) {
  const end = bytes.indexOf('\n');
  const withHeader = (header) => Buffer.concat([header, bytes.subarray(end)]);
  return fc.oneof(jsonMutations(bytes.subarray(0, end)).map(withHeader), editedBytes(bytes));
}

/** `read` must accept the file as it is, and refuse at least one of its mutations. */
async function fuzz(file, mutationsOf, read) {
  await read(file);
  let refusals = 0;
  const property = fc.asyncProperty(mutationsOf(fs.readFileSync(file)), async (bytes) => {
    fs.writeFileSync(file, bytes);
    try {
      await read(file);
    } catch (error) {
      if (!(error instanceof OutriderError)) throw error;
      expect(error.message.length).toBeLessThan(1000);
      refusals++;
    }
  });
  await fc.assert(property, { numRuns: RUNS, endOnFailure: true });
  expect(refusals).toBeGreaterThan(0);
}

function copyOf(source) {
  const copy = path.join(scratch(), path.basename(source));
  fs.cpSync(source, copy, { recursive: true });
  return copy;
}

/** Looks up every tensor, and reads from each matrix. */
function readCheckpoint(file) {
  withCheckpoint(sourceOf(path.dirname(file)), (checkpoint) => {
    valuesIdentity(checkpoint);
    checkpointEmbedder(checkpoint).embed([{ token: 0, position: 0 }]);
    for (const { matrix } of projectionsOf(checkpoint, false)) matrix.read(matrix.rows - 1, 1);
  });
}

it.each([
  ['llama', 'model.safetensors', safetensorsMutations],
  ['qwen2', 'model.safetensors.index.json', jsonMutations],
  ...['gpt2', 'llama', 'mistral', 'opt', 'qwen3'].map((family) => [family, 'config.json', jsonMutations]),
])("reads or refuses %s's %s", (family, name, mutations) =>
  fuzz(path.join(tiny(family), name), mutations, readCheckpoint),
);

it.each([
  ['eagle-gpt2', 'gpt2', 'model.safetensors', safetensorsMutations],
  ['block-gpt2', 'gpt2', 'config.json', jsonMutations],
  ['moa1-qwen3', 'qwen3', 'config.json', jsonMutations],
  ['spd-llama', 'llama', 'config.json', jsonMutations],
  ['specforge-llama', 'llama', 'config.json', jsonMutations],
  ['speculators-llama', 'llama', 'config.json', jsonMutations],
])('reads or refuses the speculator %s of %s, by its %s', (speculator, family, name, mutations) => {
  const folder = copyOf(storedSpeculator(speculator));
  const search = { target: { source: sourceOf(tiny(family)) }, reporter: SILENT };
  return fuzz(path.join(folder, name), mutations, () => findDrafter(folder, search));
});

it('reads or refuses a router', () =>
  fuzz(copyOf(path.join(FIXTURES, 'routers', 'version-1.json')), jsonMutations, readRouter));

it('reads or refuses a calibration', () => {
  const source = sourceOf(tiny('gpt2'));
  const read = (file) => withCheckpoint(source, (target) => readCalibration(file, target));
  return fuzz(copyOf(path.join(FIXTURES, 'calibrations', 'version-1.json')), jsonMutations, read);
});

describe('a corpus', () => {
  const stored = path.join(FIXTURES, 'corpora', 'version-1.corpus');

  it('is read as it was written, or refused', () => {
    const corpus = readCorpus(stored);
    return fuzz(copyOf(stored), corpusMutations, (file) => expect(readCorpus(file)).toEqual(corpus));
  });

  it('is refused if its header moves the end of the tokens', () => {
    const file = copyOf(stored);
    const moved = fs.readFileSync(file, 'latin1').replace('"tokens":33,"suffixes":31', '"tokens":32,"suffixes":32');
    fs.writeFileSync(file, moved, 'latin1');
    expect(() => readCorpus(file)).toThrow('is damaged');
  });
});

it('trusts no manifest that differs from the one that was written', async () => {
  const model = await loadModel(tiny('gpt2'));
  model.release();
  const folder = copyOf(model.weights.folder);
  await fuzz(path.join(folder, 'manifest.json'), jsonMutations, () => {
    const { weights, fault } = inspectWeights(folder);
    if (fault) throw new OutriderError('DATA_LOSS', fault);
    expect(weights.manifest).toEqual(model.weights.manifest);
  });
});

describe.each([
  ['prompt', (file) => readPrompts(file, true)],
  ['text', (file) => readTexts([file])],
])('a file of %s records', (field, read) => {
  beforeAll(() => void vi.spyOn(console, 'error').mockImplementation(() => {}));
  afterAll(() => vi.restoreAllMocks());
  const record = { [field]: 'a', category: 'b', messages: [{ role: 'user', content: 'c' }], turns: ['d'] };

  it.each([
    ['a.json', JSON.stringify(['a', record]), jsonMutations],
    ['a.jsonl', JSON.stringify(record), jsonMutations],
    ['a.csv', `sep=;\nid;${field}\n1;"a;\n""b"""\n2;é\n`, editedBytes],
    ['a.txt', Buffer.from(`\uFEFFid\t${field}\r\n1\ta\r\n`, 'utf16le'), editedBytes],
  ])('is read or refused as %s', (name, content, mutations) => {
    const file = path.join(scratch(), name);
    fs.writeFileSync(file, content);
    return fuzz(file, mutations, read);
  });
});

it.each(['config.json', 'model.safetensors'])('names %s if it is a folder', (name) => {
  const file = path.join(tiny('gpt2'), name);
  fs.rmSync(file);
  fs.mkdirSync(file);
  expect(() => readCheckpoint(file)).toThrow(`cannot read ${file}: it is a folder`);
});
