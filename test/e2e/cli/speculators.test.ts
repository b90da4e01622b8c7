// Trained drafters and corpora, as users reach them. Training itself is in test/training.

import fs from 'node:fs';
import path from 'node:path';
import { describe, expect, it } from 'vitest';
import { FIXTURES, scratch } from '../../support/checkpoints.js';
import { sampledTokens, tinyModel } from '../../support/models.js';
import { generateJson, outrider } from '../../support/processes.js';
import { storedSpeculator } from '../../support/speculators.js';

const model = await tinyModel('gpt2');
const eagle = storedSpeculator('eagle-gpt2');
const request = [
  'Hello',
  '--model',
  model,
  '--threads',
  1,
  '--max-tokens',
  60,
  '--ignore-eos',
  '--temperature',
  0.7,
  '--seed',
  3,
];
const fileWith = (name, content) => {
  const file = path.join(scratch(), name);
  fs.writeFileSync(file, content);
  return file;
};

const plain = await sampledTokens(model, { prompt: 'Hello', maxTokens: 60, temperature: 0.7, seed: 3 });

it.each(['%s', 'self+%s+reader'])('drafts with --draft %s', async (form) => {
  const [{ tokens, stats }] = await generateJson([...request, '--draft', form.replace('%s', eagle), '--tree-size', 8]);
  expect(tokens).toEqual(plain);
  expect(stats.accepted).toBeGreaterThan(10);
});

describe('a corpus', () => {
  const build = (texts, out) => ['corpus', 'build', '--model', model, '--texts', texts, '--out', out];
  const stored = path.join(FIXTURES, 'corpora', 'version-1.corpus');

  it('is built from the texts that generate wrote, and drafted from', async () => {
    // A tiny model's bytes are seldom text. Those that it repeats from a prompt of digits are.
    const letters = ['0123456789', ...request.slice(1), '--repetition-penalty', 0.01];
    const [answer] = await generateJson([...letters, '--draft', 'ngram', '--tree-size', 8]);
    const out = path.join(scratch(), 'new', 'answers.corpus');
    const texts = fileWith('answers.jsonl', Buffer.from(`\uFEFF\r\n${JSON.stringify(answer)}\r\n`, 'utf16le'));
    for (const _again of [false, true])
      expect((await outrider(build(texts, out))).stderr).toMatch(/Indexed \d\d tokens/);
    for (const draft of ['ngram', `${eagle}+reader`]) {
      const [{ tokens, stats }] = await generateJson([...letters, '--draft', draft, '--tree-size', 8, '--corpus', out]);
      expect(tokens).toEqual(answer.tokens);
      expect(stats.rounds).toBeLessThan(0.75 * answer.stats.rounds);
    }
  });

  it('holds only the least perplexing texts if it is asked to', async () => {
    const texts = fileWith(
      'texts.jsonl',
      ['ABCDE', 'FGHIJ', 'KLMNO', 'PQRST'].map((text) => JSON.stringify({ text })).join('\n'),
    );
    const { stderr } = await outrider([...build(texts, path.join(scratch(), 'out')), '--keep', 0.5, '--threads', 1]);
    expect(stderr).toMatch(/Scored 4 of 4 passages\nIndexed 10 tokens/);
  });

  it('of version 1 is read, and is what the same text builds today', async () => {
    const out = path.join(scratch(), 'out');
    await outrider(build(fileWith('text.txt', 'The lighthouse keeper kept the light.\n'), out));
    const withoutModel = (file) =>
      fs
        .readFileSync(file, 'latin1')
        .replace(/"model":"[^"]*"/, '')
        .replace(/ *\n/, '');
    expect(withoutModel(out)).toBe(withoutModel(stored));
    expect((await generateJson([...request, '--draft', 'ngram', '--corpus', stored]))[0].tokens).toEqual(plain);
  });
});
