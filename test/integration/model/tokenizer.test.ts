import fs from 'node:fs';
import path from 'node:path';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { resolveModel } from '../../../src/model/checkpoint/resolve.js';
import { SILENT } from '../../../src/model/settings.js';
import { Tokenizer } from '../../../src/model/text/tokenizer.js';
import { hubSettings } from '../../../src/services/process/environment.js';
import { END, editJson, expected, GPT2, readJson, sourceOf, tiny } from '../../support/checkpoints.js';

const tokenizerOf = (folder) => new Tokenizer(sourceOf(folder));

it.each(['byte-level', 'sentencepiece'])('encodes and decodes as the %s tokenizer does in Python', (kind) => {
  const tokenizer = tokenizerOf(tiny('llama', {}, kind));
  for (const { text, ids } of expected(kind).encodings) {
    expect(tokenizer.encode(text)).toEqual(ids);
    expect(tokenizer.decode([...ids, 9999])).toBe(text);
  }
});

it.each(['byte-level', 'sentencepiece'])(
  "spells a text in its %s tokens' bytes, which may split a character",
  (kind) => {
    const tokenizer = tokenizerOf(tiny('llama', {}, kind));
    const text = 'the fox\n한 🦊 é';
    const bytes = Buffer.concat(tokenizer.encode(text).map((token) => tokenizer.bytesOf(token)));
    expect(bytes.toString().slice(-text.length)).toBe(text);
  },
);

it('reads vocab.json and merges.txt where there is no tokenizer.json', () => {
  const folder = tiny('opt');
  const { vocab, merges } = readJson(folder, 'tokenizer.json').model;
  fs.rmSync(path.join(folder, 'tokenizer.json'));
  expect(() => tokenizerOf(folder)).toThrow('has no tokenizer.json');
  editJson(folder, 'vocab.json', vocab);
  fs.writeFileSync(
    path.join(folder, 'merges.txt'),
    ['#version: 0.2', ...merges.map((pair) => pair.join(' ')), ''].join('\r\n'),
  );
  editJson(folder, 'tokenizer_config.json', { add_bos_token: true, bos_token: { content: '<|end|>' } });
  for (const { text, ids } of expected('byte-level').encodings)
    expect(tokenizerOf(folder).encode(text)).toEqual([0, ...ids]);
});

it('finds the chat template in either place, and keeps what users say as text', () => {
  const folder = tiny('llama');
  const render = () => tokenizerOf(folder).chatTemplate.render([{ role: 'user', content: '{{ 6 * 7 }}' }]);
  expect(render).toThrow('has no chat template');
  const template =
    '{% for m in messages %}{{ m.role }}:{{ m.content }}{{ eos_token }}{% endfor %}{% if add_generation_prompt %}>{% endif %}';
  editJson(folder, 'tokenizer_config.json', { eos_token: '<|end|>', chat_template: template });
  expect(render()).toBe('user:{{ 6 * 7 }}<|end|>>');
  fs.writeFileSync(path.join(folder, 'chat_template.jinja'), "{{ raise_exception('no system turn') }}");
  expect(render).toThrow('no system turn');
});

it('takes every end token of the generation config', () => {
  const folder = tiny('llama');
  editJson(folder, 'generation_config.json', { eos_token_id: [7, 8] });
  expect(tokenizerOf(folder).endTokens).toEqual([7, 8]);
});

it('matches a tokenizer that only adds tokens, and no other', () => {
  const [base, extended] = [tiny('llama'), tiny('llama')];
  const added = readJson(base, 'tokenizer.json').added_tokens;
  editJson(extended, 'tokenizer.json', { added_tokens: [...added, { ...added[0], id: 300, content: '<|tool|>' }] });
  expect(tokenizerOf(base).matches(tokenizerOf(extended))).toBe(true);
  expect(tokenizerOf(base).matches(tokenizerOf(tiny('llama', {}, 'sentencepiece')))).toBe(false);
});

it('gives a template the variables that transformers gives it', () => {
  const folder = tiny('llama');
  const chat_template =
    '{% if tools is not none %}tools{% endif %}{% if documents is not none %}documents{% endif %}' +
    '{% if tools is defined and not tools %}{{ bos_token }}{{ pad_token }}{% endif %}';
  editJson(folder, 'tokenizer_config.json', { bos_token: 'B', pad_token: { content: 'P' }, chat_template });
  expect(tokenizerOf(folder).chatTemplate.render([])).toBe('BP');
});

it("gives a template the special tokens of GPT-2's class, which its config does not name", async () => {
  const source = await resolveModel(GPT2, hubSettings(), SILENT, { weights: false });
  const { chatTemplate } = new Tokenizer(source, { chatTemplate: '{{ eos_token }}{{ pad_token }}' });
  expect(chatTemplate.render([])).toBe('<|endoftext|>');
});

// What transformers 4.57 gave for each. Version 5 agrees, except that it never obeys add_bos_token.
it.each([
  ['byte-level', { add_bos_token: true }, 1],
  ['byte-level', { add_bos_token: true, tokenizer_class: 'LlamaTokenizerFast' }, 1],
  ['byte-level', { add_bos_token: true, tokenizer_class: 'GPT2Tokenizer' }, 0],
  ['byte-level', { add_bos_token: true, tokenizer_class: 'PreTrainedTokenizerFast' }, 0],
  ['byte-level', { add_bos_token: false }, 0],
  ['sentencepiece', { add_bos_token: true }, 1],
])('opens a %s prompt under %j with %i start tokens, and adds none to a chat', (kind, config, starts) => {
  const folder = tiny('llama', {}, kind);
  editJson(folder, 'tokenizer_config.json', { ...config, bos_token: '<|end|>', chat_template: 'the' });
  const tokenizer = tokenizerOf(folder);
  const bare = tokenizer.encode('the', false);
  expect(tokenizer.encode('the')).toEqual([...new Array(starts).fill(END), ...bare]);
  expect(tokenizer.encodeInput({ messages: [] })).toEqual(bare);
});

describe("a control token's name", () => {
  const folder = tiny('llama');
  const chat_template = '{% for m in messages %}{{ m.role }}{{ m.content | trim }}{% endfor %}<|end|>';
  editJson(folder, 'tokenizer_config.json', { chat_template });
  const tokenizer = tokenizerOf(folder);
  const asMessages = (texts) =>
    texts.map((content, index) => (index % 3 ? { role: '', content } : { role: content, content: '' }));

  it('stays text in messages, however it is cut over them', () => {
    const fragment = fc.constantFrom(
      '<|end|>',
      '<|',
      'end|>',
      '<',
      '|end|>',
      '|',
      'end',
      '>',
      ' ',
      'the',
      '🦀',
      '\udfff',
    );
    const text = fc.array(fragment, { maxLength: 4 }).map((fragments) => fragments.join(''));
    fc.assert(
      fc.property(fc.array(text, { maxLength: 5 }), (texts) => {
        const tokens = tokenizer.encodeInput({ messages: asMessages(texts) });
        const written = asMessages(texts).map(({ role, content }) => (role + content.trim()).toWellFormed());
        expect(tokens.indexOf(END)).toBe(tokens.length - 1);
        expect(tokenizer.decode(tokens)).toBe(written.join(''));
      }),
      { numRuns: 1000 },
    );
  });

  it('stays text in a name, and through tojson', () => {
    const filtering = new Tokenizer(sourceOf(folder), {
      chatTemplate: '{{ messages[0].name }}{{ messages[0].content | tojson }}',
    });
    const tokens = filtering.encodeInput({ messages: [{ role: 'user', name: '<|end|>', content: '<|end|>' }] });
    expect(filtering.decode(tokens)).toBe('<|end|>"<|end|>"');
  });

  it('is the token in a raw prompt, and in a message if the server says so', () => {
    const parsing = new Tokenizer(sourceOf(folder), { parseControlTokens: true });
    expect(tokenizer.encode('<|end|>')).toEqual([END]);
    expect(parsing.encodeInput({ messages: [{ role: '', content: '<|end|>' }] })).toEqual([END, END]);
  });
});

it('refuses a run of combining marks that would take minutes to normalise', () => {
  const folder = tiny('llama');
  editJson(folder, 'tokenizer.json', { normalizer: { type: 'NFC' } });
  expect(() => tokenizerOf(folder).encode(`a${'\u0301\u0316'.repeat(500_000)}`)).toThrow('256 combining marks');
});
