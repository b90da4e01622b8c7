// Each reader of stored files is given mutations of a good file. It must read the file, or throw an OutriderError.
import fs from 'node:fs';
import path from 'node:path';
import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { readPrompts } from '../../src/cli/prompt-file.js';
import { readTexts } from '../../src/cli/text-files.js';
import { readCorpus } from '../../src/drafting/corpus.js';
import { findDrafter } from '../../src/drafting/find-speculator.js';
import { readRouter } from '../../src/drafting/whiflash/router-file.js';
import { OutriderError } from '../../src/errors.js';
import { readCalibration } from '../../src/model/arc/calibration-file.js';
import { withCheckpoint } from '../../src/model/checkpoint/checkpoint.js';
import { valuesIdentity } from '../../src/model/checkpoint/identity.js';
import { checkpointEmbedder } from '../../src/model/embedder.js';
import { SILENT } from '../../src/model/settings.js';
import { inspectWeights } from '../../src/model/weights/inspect.js';
import { projectionsOf } from '../../src/model/weights/projections.js';
import { FIXTURES, loadModel, scratch, sourceOf, tiny } from '../support/checkpoints.js';
import { storedSpeculator } from '../support/speculators.js';

const RUNS = process.env.OUTRIDER_TEST_THOROUGH ? 3000 : 100;

/** Values as JSON text, since some cannot be serialised: a reader must not loop, allocate or recurse by them. */
const AWKWARD = [
  ...['null', 'true', '0', '-1', '0.5', '1', '3', '4096', '1e9', '4294967296', '9007199254740991', '1e999'],
  ...['""', '"x"', '"../x"', '"constructor"', '[]', '[0]', '[1e15,0]', '[1e9,1e9]', '[null]', '{}'],
  ...['{"toString":1}', '[{"toString":1}]', `${'['.repeat(20_000)}${']'.repeat(20_000)}`],
];

/** Every place in a JSON value, as its container and key. Of a long list it takes the start. */
function placesIn(value) {
  if (typeof value !== 'object' || value === null) return [];
  const keys = Array.isArray(value) ? Object.keys(value).slice(0, 2) : Object.keys(value);
  return keys.flatMap((key) => [[value, key], ...placesIn(value[key])]);
}

/** The JSON with one value replaced or removed. */
function editedJson(bytes) {
  const count = placesIn(JSON.parse(bytes)).length;
  const edit = fc.tuple(fc.nat(count - 1), fc.constantFrom(undefined, ...AWKWARD));
  return fc.noBias(edit).map(([place, text]) => {
    const root = JSON.parse(bytes);
    const [container, key] = placesIn(root)[place];
    container[key] = text && '<edit>';
    return Buffer.from(JSON.stringify(root).replace('"<edit>"', text));
  });
}

/** The bytes with a stretch among the first `within` overwritten, replaced, or cut off with all that follows. */
function editedBytes(bytes, within = bytes.length) {
  const noise = fc.oneof(fc.uint8Array({ maxLength: 8 }), fc.stringMatching(/^[",;\t\n[\]{}0-9]{1,4}$/));
  const edit = fc.tuple(fc.nat(within), noise, fc.constantFrom('overwrite', 'insert', 'cut'));
  return edit.map(([at, added, how]) => {
    const rest = { overwrite: at + added.length, insert: at, cut: bytes.length }[how];
    return Buffer.concat([bytes.subarray(0, at), Buffer.from(added), bytes.subarray(rest)]);
  });
}

const jsonMutations = (bytes) => fc.oneof({ arbitrary: editedJson(bytes), weight: 4 }, editedBytes(bytes));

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
