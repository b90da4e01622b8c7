import fs from 'node:fs';
import path from 'node:path';
import { expect, it } from 'vitest';
import { readPrompts } from '../../src/cli/prompt-file.js';
import { scratch } from '../support/checkpoints.js';

function read(content, name = 'prompts', chat = false) {
  const file = path.join(scratch(), name);
  fs.writeFileSync(file, content);
  return readPrompts(file, chat).map(({ input }) => input);
}

const messages = [{ role: 'user', content: 'hi' }];
const FORMS = [
  ['text', ' café ☕\n{ not JSON\n', [{ prompt: ' café ☕' }, { prompt: '{ not JSON' }]],
  [
    'JSON Lines',
    `{"prompt":"café ☕"}\n${JSON.stringify({ messages })}\n{"turns":["a","b"]}\n`,
    [{ prompt: 'café ☕' }, { messages }, { prompt: 'a' }],
  ],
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

for (const [form, text, inputs] of FORMS) {
  it.each(Object.keys(SAVINGS))(`reads ${form} saved %s`, (saving) => {
    expect(read(SAVINGS[saving](text))).toEqual(inputs);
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
