import fs from 'node:fs';
import path from 'node:path';
import { expect, it, vi } from 'vitest';
import { readPrompts } from '../../../src/cli/files/prompt-file.js';
import { readTexts } from '../../../src/cli/files/text-files.js';
import { scratch } from '../../support/checkpoints.js';

function saved(content, name) {
  const file = path.join(scratch(), name);
  fs.writeFileSync(file, content);
  return file;
}

const read = (content, name = 'prompts', chat = false) =>
  readPrompts(saved(content, name), chat).map(({ input }) => input);

const messages = [{ role: 'user', content: 'hi' }];
const FORMS = [
  ['text', ' café ☕\n{ not JSON\n', [{ prompt: ' café ☕' }, { prompt: '{ not JSON' }]],
  [
    'JSON Lines',
    `{"prompt":"café ☕"}\n${JSON.stringify({ messages })}\n{"turns":["a","b"]}\n`,
    [{ prompt: 'café ☕' }, { messages }, { prompt: 'a' }],
  ],
  [
    'a JSON array',
    JSON.stringify(['café ☕', { messages }, { turns: ['a'] }], null, 2),
    [{ prompt: 'café ☕' }, { messages }, { prompt: 'a' }],
    'a.json',
  ],
  ['CSV', 'id,prompt\n1,"café, ""☕"""\n2,b\n', [{ prompt: 'café, "☕"' }, { prompt: 'b' }], 'a.csv'],
];
const SAVINGS = {
  cleanly: (text) => text,
  'with a byte-order mark': (text) => `\uFEFF${text}`,
  'with CRLF and blank lines': (text) => `\r\n${text.replaceAll('\n', '\r\n \r\n')}`,
  'with no last line end': (text) => text.trimEnd(),
  'as UTF-16LE': (text) => Buffer.from(`\uFEFF${text}`, 'utf16le'),
  'as UTF-16BE': (text) => Buffer.from(`\uFEFF${text}`, 'utf16le').swap16(),
  'as UTF-16 with no mark': (text) => Buffer.from(text, 'utf16le'),
};

for (const [form, text, inputs, name] of FORMS) {
  it.each(Object.keys(SAVINGS))(`reads ${form} saved %s`, (saving) => {
    expect(read(SAVINGS[saving](text), name)).toEqual(inputs);
  });
}

it("makes a plain prompt a user's turn with --chat", () => {
  expect(read('hi', 'a.txt', true)).toEqual([{ messages }]);
});

it.each([
  ['{"prompt":"a"}\n\n{"prompt":', /:3: not valid JSON/],
  ['{"text":"a"}', /:1: a line needs "prompt"/],
  ['{"prompt":7}', /:1: a line needs "prompt"/],
  ['\n \n', /holds no prompts/],
  [Buffer.from('caf\xe9', 'latin1'), /neither UTF-8 nor UTF-16/],
])('names the place and the cause for a bad file (%#)', (content, message) => {
  expect(() => read(content)).toThrow(message);
});

it.each([
  ['a.json', '["a","b"]', ['a', 'b']],
  ['stdin', '["a",{"prompt":"b"}]', ['a', 'b']],
  ['a.json', '{\n  "prompt": "a"\n}', ['a']],
  ['a.csv', 'ID; Prompt \n1;"a, b"\n;\n2;c, d', ['a, b', 'c, d']],
  ['a.csv', 'sep=|\r\nid|prompt\r\n1|a,b;c\r\n', ['a,b;c']],
  ['a.CSV', ',,\n"id","PROMPT",\n1,"two\r\n\r\nlines",\n,,\n', ['two\n\nlines']],
  ['a.csv', 'id, prompt\n1, "a, b"', ['a, b']],
  ['a.csv', 'cost, in euros;prompt\n1,5; a', [' a']],
  ['a.csv', 'prompt\nHello, you\n"a, ""b"""', ['Hello, you', 'a, "b"']],
  ['a.tsv', 'prompt\tid\nSay "hi", twice\t1\n"Hi" he said\t2', ['Say "hi", twice', '"Hi" he said']],
  ['unicode.txt', Buffer.from('\uFEFFid\tprompt\r\n1\t上\r\n', 'utf16le'), ['上']],
  // These only look like arrays and tables.
  ['a.json', '{"prompt":"a"}\n{"prompt":"b"}', ['a', 'b']],
  ['a.csv', '{"prompt":"a"}', ['a']],
  ['prompts', '[INST] a [/INST]\n[1, 2]', ['[INST] a [/INST]', '[1, 2]']],
  ['prompts', '[1, 2]', ['[1, 2]']],
  ['a.txt', '["a"]', ['["a"]']],
  ['a.txt', 'prompt\nb', ['prompt', 'b']],
  ['a.txt', 'Quick, prompt, polite', ['Quick, prompt, polite']],
])('reads %s that holds %j', (name, content, prompts) => {
  expect(read(content, name)).toEqual(prompts.map((prompt) => ({ prompt })));
});

it("reads a table's categories, and places each row at its first line", () => {
  const file = saved('sep=,\nprompt,Category\n"a\nb",maths\n\nc,\n', 'a.csv');
  expect(readPrompts(file, false).map(({ category, place }) => [category, place])).toEqual([
    ['maths', `${file}:3`],
    ['all', `${file}:6`],
  ]);
});

it("reads Excel's Windows-1252, and says so", () => {
  const said = vi.spyOn(console, 'error').mockImplementation(() => {});
  expect(read(Buffer.from('prompt\n\x93caf\xe9\x94 \x805', 'latin1'), 'a.csv')).toEqual([{ prompt: '“café” €5' }]);
  expect(said.mock.calls).toEqual([[expect.stringContaining('read as Windows-1252')]]);
  said.mockRestore();
});

it.each([
  ['a.csv', 'id,question\n1,a', /has no "prompt" column: its first row is "id,question"/],
  ['a.csv', 'id,prompt\n', /holds no prompts/],
  ['a.csv', 'id,prompt\n1,a\n2,', /:3: the row's "prompt" cell is empty/],
  ['a.csv', 'id,prompt\n1,a, b', /:2: the row has 3 cells, and the header 2/],
  ['a.csv', 'id,prompt\n1,"a\n2,b', /a quote is opened and never closed/],
  ['a.csv', 'prompt,Prompt\na,b', /two "prompt" columns/],
  ['a.csv', Buffer.from('prompt\n\xcf\xf0\xe8\xe2\xe5\xf2', 'latin1'), /save it as UTF-8/],
  ['a.csv', Buffer.from('prompt\ncaf\xc3\xa9 caf\xe9', 'latin1'), /save it as UTF-8/],
  ['a.json', '["a", 7]', /item 2: an item needs "prompt"/],
  ['a.json', '["a",]', /a.json: not valid JSON/],
  ['a.json', '[]', /holds no prompts/],
])('names the place and the cause for %s that holds %j', (name, content, message) => {
  expect(() => read(content, name)).toThrow(message);
});

it.each([
  ['a.json', '[\n"a",\n{"text":"b"}]', ['a', 'b']],
  ['a.csv', 'id;Text\n1;"a\nb"\n2;\n3;c', ['a\nb', 'c']],
  ['a.csv', 'x,y\n1,2\n', ['x,y\n1,2']],
  ['a.jsonl', '{"text":"a"}\n{"text":"b"}', ['a', 'b']],
  ['a.md', '[a link](b)\nmore\n', ['[a link](b)\nmore']],
])('reads the texts of %s that holds %j', (name, content, texts) => {
  expect(readTexts([saved(content, name)])).toEqual(texts);
});

it("takes a record's prediction as text or in OpenAI's form, and leaves any other field of that name alone", () => {
  const linesWith = (...all) => all.map((prediction) => JSON.stringify({ prompt: 'a', prediction })).join('\n');
  const file = saved(linesWith('b', { type: 'content', content: 'c' }, 0.5, undefined), 'a.jsonl');
  expect(readPrompts(file, false).map(({ prediction }) => prediction)).toEqual(['b', 'c', undefined, undefined]);
  const malformed = saved(linesWith('b', { type: 'content', content: 1 }), 'a.jsonl');
  expect(() => readPrompts(malformed, false)).toThrow('a.jsonl:2: prediction.content must be text');
});
