// Trained drafters and corpora, as users reach them. Training itself is in test/training.
import fs from 'node:fs';
import path from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { Tokenizer } from '../../../src/model/text/tokenizer.js';
import { openingsOf } from '../../../src/training/openings.js';
import { editJson, FIXTURES, scratch, sourceOf, tiny } from '../../support/checkpoints.js';
import { generateJson, outrider } from '../../support/processes.js';
import { storedSpeculator } from '../../support/speculators.js';

const model = tiny('gpt2');
const eagle = storedSpeculator('eagle-gpt2');
const request = ['Hello', '--model', model, '--max-tokens', 60, '--ignore-eos', '--temperature', 0.7, '--seed', 3];
const fileWith = (name, content) => {
  const file = path.join(scratch(), name);
  fs.writeFileSync(file, content);
  return file;
};
async function refusal(args, options) {
  const { code, stdout, stderr } = await outrider(args, options);
  expect([code, stdout]).toEqual([1, '']);
  return stderr;
}

let plain;
beforeAll(async () => {
  [plain] = await generateJson([...request, '--draft', 'none']);
});

it.each(['%s', 'self+%s+reader'])('drafts with --draft %s', async (form) => {
  const [{ tokens, stats }] = await generateJson([...request, '--draft', form.replace('%s', eagle), '--tree-size', 8]);
  expect(tokens).toEqual(plain.tokens);
  expect(stats.accepted).toBeGreaterThan(10);
});

it.concurrent.for([
  [storedSpeculator('moa0-llama'), /was trained for tiny-llama/],
  ['eagle', /no eagle drafter ships for .*; make one with outrider train --drafter eagle/],
  ['ngram+reader', /must name a trained drafter/],
  [`${model}+reader`, /is not a speculator/],
])('refuses --draft %s', async ([draft, message], { expect }) => {
  expect(await refusal(['generate', ...request, '--draft', draft])).toMatch(message);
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
    expect((await generateJson([...request, '--draft', 'ngram', '--corpus', stored]))[0].tokens).toEqual(plain.tokens);
  });

  it.concurrent.for([
    ['cut off', (bytes) => bytes.subarray(0, -4), /is damaged: it has \d+ bytes/],
    ['changed', (bytes) => bytes.with(-9, 77), /is damaged: its checksum is wrong/],
    [
      'newer',
      (bytes) => Buffer.from(bytes.toString('latin1').replace('"version":1', '"version":2'), 'latin1'),
      /of version 2/,
    ],
    ['plain text', () => 'some text', /is not a corpus; make one/],
  ])('is refused if it is %s', async ([, spoil, message], { expect }) => {
    const corpus = fileWith('spoilt', spoil(fs.readFileSync(stored)));
    expect(await refusal(['generate', ...request, '--draft', 'ngram', '--corpus', corpus])).toMatch(message);
  });

  it('is refused for another tokenizer', async () => {
    const other = tiny('gpt2', {}, 'sentencepiece');
    expect(await refusal(['generate', 'Hi', '--model', other, '--corpus', stored])).toMatch(/has another tokenizer/);
  });

  it('is not built over another file, or from bad lines', async () => {
    const texts = fileWith('texts.jsonl', '{"text":"a"}\n{"prompt":"b"}\n');
    expect(await refusal(build(texts, texts))).toMatch(/exists and is not a corpus/);
    expect(await refusal(build(texts, `${texts}.out`))).toMatch(/texts.jsonl:2: a line needs "text"/);
    expect(await refusal(build(fileWith('empty', '\n'), `${texts}.out`))).toMatch(/holds no text/);
  });
});

describe('outrider train', () => {
  it.concurrent.for([
    [['--out', eagle], /is not empty; give another --out/],
    [['--tli', 1], /--tli is for --drafter moa/],
    [['--beams', 5], /are for --objective atspeed-s/],
    [['--objective', 'gto'], /fine-tunes an eagle, so it needs --drafter eagle and --from/],
    [['--objective', 'vsd', '--from', storedSpeculator('block-gpt2')], /an eagle, and --from .* is of the kind block/],
    [['--minutes', 0], /--minutes must be a number over 0/],
    [['--chat'], /has no chat template/],
    [['--venv', eagle], /is not a Python environment/],
  ])('refuses %s before it installs anything', async ([flags, message], { expect }) => {
    expect(await refusal(['train', '--model', model, '--out', scratch(), ...flags])).toMatch(message);
  });

  it('says so when there is no Python', async () => {
    const args = ['train', '--model', model, '--out', scratch(), '--venv', path.join(scratch(), 'venv')];
    expect(await refusal(args, { env: { PATH: '' } })).toMatch(/training needs Python .*cannot run python3/);
  });

  it("starts its texts from a prompt's end, a text's pieces, or an empty turn of the user's", () => {
    const chatty = tiny('llama');
    editJson(chatty, 'tokenizer_config.json', {
      chat_template: '{% for m in messages %}<{{ m.content }}>{% endfor %}',
    });
    const tokenizer = new Tokenizer(sourceOf(chatty));
    const spelt = (inputs) =>
      openingsOf({ prompts: [], texts: [], ...inputs }, tokenizer, 4).map((tokens) => tokenizer.decode(tokens));
    expect(spelt({ prompts: [{ prompt: 'QXZJK' }], texts: ['QXZJKQ'] })).toEqual(['JK', 'QXZJ', 'KQ']);
    expect(spelt({ chat: true })).toEqual(['<']);
  });
});
