// Our encoder against Python's `tokenizers`, on awkward text, for the stages that today's models use.
import path from 'node:path';
import fc from 'fast-check';
import { beforeAll, expect, it } from 'vitest';
import { resolveModel } from '../../../src/model/checkpoint/resolve.js';
import { SILENT } from '../../../src/model/settings.js';
import { Tokenizer } from '../../../src/model/text/tokenizer.js';
import { hubSettings } from '../../../src/services/process/environment.js';
import { editJson, GPT2, readJson, SMOLLM2, scratch, sourceOf, tiny } from '../../support/checkpoints.js';
import { runPython } from '../../support/python.js';

const FRAGMENTS = [
  ...[
    'the',
    ' fox',
    'The',
    "'s",
    "'LL",
    'hehe',
    'aaaa',
    ' ',
    '   ',
    '\n',
    '\r\n',
    '\t',
    '.',
    '?!',
    '-',
    '_',
    '▁',
    '1',
    '2024',
  ],
  ...[
    '٣٤',
    '²',
    '½',
    '\u00a0',
    '\u0085',
    '\ufeff',
    '\u3000',
    '\u0004',
    '\0',
    'é',
    'e\u0301',
    '한국어',
    '好',
    'مرحبا',
    '🦀',
    '👩‍👧',
  ],
  ...[
    '<|end|>',
    '<|im_end|>',
    '<|endoftext|>',
    '<|',
    '[left]',
    '[right]',
    'word',
    '[norm]',
    '__proto__',
    'constructor',
  ],
];
/** Node.js and Python may disagree on the very newest characters, so these are from blocks that are long settled. */
const character = fc.integer({ min: 0, max: 0x7ff }).map((code) => String.fromCodePoint(code));
const mixed = fc.array(fc.oneof({ weight: 9, arbitrary: fc.constantFrom(...FRAGMENTS) }, character), { maxLength: 12 });
const TEXTS = [
  ...fc.sample(mixed, 600).map((parts) => parts.join('')),
  ...[' ', 'a', 'he', '\n ', '=', '好', '7'].map((unit) => unit.repeat(3001)),
];

const BYTES = { type: 'ByteLevel', add_prefix_space: false, trim_offsets: true, use_regex: false };
const LLAMA_3 =
  "(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\\r\\n\\p{L}\\p{N}]?\\p{L}+|\\p{N}{1,3}| ?[^\\s\\p{L}\\p{N}]+[\\r\\n]*|\\s*[\\r\\n]+|\\s+(?!\\S)|\\s+";
const split = (pattern, behavior, invert = false) => ({
  pre_tokenizer: { type: 'Sequence', pretokenizers: [{ type: 'Split', pattern, behavior, invert }, BYTES] },
});
const metaspace = (prepend_scheme, split) => ({
  normalizer: null,
  pre_tokenizer: { type: 'Metaspace', replacement: '▁', prepend_scheme, split },
});
const added = (id, content, more) => ({
  ...{ id, content, single_word: false, lstrip: false, rstrip: false, normalized: false, special: false },
  ...more,
});

/** Each case is a tokenizer to start from, and changes to its file. */
const CASES = {
  'GPT-2': [GPT2, () => ({})],
  SmolLM2: [SMOLLM2, () => ({})],
  'Llama 3': [
    GPT2,
    ({ model }) => ({ ...split({ Regex: LLAMA_3 }, 'Isolated'), model: { ...model, ignore_merges: true } }),
  ],
  Qwen: [
    SMOLLM2,
    () => ({ ...split({ Regex: LLAMA_3.replace('{1,3}', '') }, 'Isolated'), normalizer: { type: 'NFC' } }),
  ],
  'a space in front': ['byte-level', () => ({ pre_tokenizer: { ...BYTES, add_prefix_space: true, use_regex: true } })],
  'spaces merged back': ['byte-level', () => split({ String: ' ' }, 'MergedWithPrevious')],
  'spaces merged on': ['byte-level', () => split({ String: ' ' }, 'MergedWithNext')],
  'letters together': ['byte-level', () => split({ Regex: '\\p{L}' }, 'Contiguous')],
  'only words kept': ['byte-level', () => split({ Regex: ' ?\\p{L}+' }, 'Removed', true)],
  'Llama 2': ['sentencepiece', () => ({})],
  Mistral: ['sentencepiece', () => metaspace('first', false)],
  'a split at each space': ['sentencepiece', () => metaspace('always', true)],
  'unknown characters': [
    'sentencepiece',
    ({ model }) => ({ model: { ...model, byte_fallback: false, unk_token: '<0x00>', fuse_unk: true } }),
  ],
  'added tokens with options': [
    'sentencepiece',
    ({ added_tokens, model }) => {
      const first = Object.keys(model.vocab).length;
      const more = {
        '[left]': { lstrip: true },
        '[right]': { rstrip: true },
        word: { single_word: true },
        '[norm]': { normalized: true },
      };
      return {
        added_tokens: [...added_tokens, ...Object.entries(more).map((entry, at) => added(first + at, ...entry))],
      };
    },
  ],
};

const folders = {};
let pythonIds;
beforeAll(async () => {
  for (const [name, [base, change]] of Object.entries(CASES)) {
    const from = base.includes('/')
      ? (await resolveModel(base, hubSettings(), SILENT, { weights: false })).folder
      : tiny('llama', {}, base);
    const definition = readJson(from, 'tokenizer.json');
    folders[name] = scratch();
    editJson(folders[name], 'tokenizer.json', { ...definition, ...change(definition) });
  }
  const files = Object.values(folders).map((folder) => path.join(folder, 'tokenizer.json'));
  pythonIds = await runPython(
    'test/reference/python_tokenizers.py',
    ['--no-deps', 'tokenizers==0.23.3'],
    [files, TEXTS],
  );
});

it.each(Object.keys(CASES))("gives Python's ids: %s", (name) => {
  const tokenizer = new Tokenizer(sourceOf(folders[name]));
  const expected = pythonIds[Object.keys(CASES).indexOf(name)];
  for (const [index, text] of TEXTS.entries())
    expect(tokenizer.encode(text), JSON.stringify(text)).toEqual(expected[index]);
});
