import fs from 'node:fs';
import path from 'node:path';
import { expect, it } from 'vitest';
import { Tokenizer } from '../../src/model/text/tokenizer.js';
import { editJson, expected, readJson, sourceOf, tiny } from '../support/checkpoints.js';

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
