import fs from 'node:fs';
import path from 'node:path';
import { describe, expect, it } from 'vitest';
import { FIXTURES, scratch, tiny } from '../../support/checkpoints.js';
import { tinyModel } from '../../support/models.js';
import { refusalOf } from '../../support/refusal.js';

const model = await tinyModel('gpt2');
const build = (texts, out) => ['corpus', 'build', '--model', model, '--texts', texts, '--out', out];
const stored = path.join(FIXTURES, 'corpora', 'version-1.corpus');
const fileWith = (name, content) => {
  const file = path.join(scratch(), name);
  fs.writeFileSync(file, content);
  return file;
};

describe('a corpus', () => {
  it.each([
    ['cut off', (bytes) => bytes.subarray(0, -4), /is damaged: it has \d+ bytes/],
    ['changed', (bytes) => bytes.with(-9, 77), /is damaged: its checksum is wrong/],
    [
      'newer',
      (bytes) => Buffer.from(bytes.toString('latin1').replace('"version":1', '"version":2'), 'latin1'),
      /of version 2/,
    ],
    ['plain text', () => 'some text', /is not a corpus; make one/],
  ])('is refused if it is %s', async (_, spoil, message) => {
    const corpus = fileWith('spoilt', spoil(fs.readFileSync(stored)));
    // The checksum is checked by the draft worker, after the command has reported on its start-up.
    const args = ['generate', 'Hello', '--model', model, '--threads', 1, '--draft', 'ngram', '--corpus', corpus];
    expect(await refusalOf(args, { mayReport: true })).toMatch(message);
  });

  it('is refused for another tokenizer', async () => {
    const other = tiny('gpt2', {}, 'sentencepiece');
    expect(await refusalOf(['generate', 'Hi', '--model', other, '--corpus', stored])).toMatch(/has another tokenizer/);
  });

  it('is not built over another file, or from bad lines', async () => {
    const texts = fileWith('texts.jsonl', '{"text":"a"}\n{"prompt":"b"}\n');
    expect(await refusalOf(build(texts, texts))).toMatch(/exists and is not a corpus/);
    expect(await refusalOf(build(texts, `${texts}.out`))).toMatch(/texts.jsonl:2: a line needs "text"/);
    expect(await refusalOf(build(fileWith('empty', '\n'), `${texts}.out`))).toMatch(/holds no text/);
  });
});
