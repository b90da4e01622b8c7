import { isUtf8 } from 'node:buffer';
import { describe, expect, it } from 'vitest';
import { checkGrammarSyntax } from '../../../src/grammar/matching/library.js';
import { END, TINY_VOCAB } from '../../support/checkpoints.js';
import { grammarOf, grammarOfSchema, useGrammars } from '../../support/grammars.js';
import { range } from '../../support/random.js';

const { accepted, sample, open, tokenizer } = useGrammars();
const encode = (text) => tokenizer.encode(text, false);
const legalAfter = (constraint, path) => {
  const mask = constraint.mask(new Float32Array(TINY_VOCAB + 20), path);
  return range(mask.length).filter((token) => mask[token] === 0);
};

it.each([
  '\\d{3}-\\d{2,4}',
  '^(yes|no|may(be)?)$',
  '[^a-y\\s]{2}[α-ω]+\\.',
  '(?P<word>\\w+)( \\w+){0,2}\\Z',
  '"[\\u4e00-\\u9fff🦀-🦊]{1,3}"\\n\\\\',
])('writes only whole matches of %s', async (regex) => {
  const independent = new RegExp(`^(${regex.replace('?P', '?').replace('\\Z', '')})$`, 'u');
  for (const seed of range(8)) expect(await sample(grammarOf({ regex }), seed)).toMatch(independent);
});

it('keeps choices as text', async () => {
  const texts = ['a', 'a b', '"] | [^x]*', 'root ::= \\n', '名\n🦀', ''];
  expect(await accepted(grammarOf({ choice: { texts } }), [...texts, 'b', 'a '])).toEqual(texts);
});

it("reads a client's own grammar, whose classes may go beyond ASCII", async () => {
  const grammar = '# A list, as in "[é]"\nroot ::= "[é]" word ("," word)*\nword ::= [a-cé-ë]+ | [^\\x00-\\u0400]';
  expect(await accepted(grammar, ['[é]aê,中', '[é]ì', '[é]', '[é]a,'])).toEqual(['[é]aê,中']);
});

it('names the fault in a grammar, and goes on checking others', async () => {
  await expect(checkGrammarSyntax('root ::= "a" missing')).rejects.toThrow(/line 1.*"missing" is not defined/);
  await expect(checkGrammarSyntax('root ::= ("a"')).rejects.toThrow(/the grammar cannot be used: .*line 1/);
  await checkGrammarSyntax('root ::= "a"');
});

it('gives each path its own mask, in any order, and follows the text as it grows', async () => {
  const tokens = [];
  const constraint = open(grammarOf({ choice: { texts: ['the fox', 'the dog', 'do'] } }), tokens);
  await constraint.settled();
  const spelled = (path) =>
    legalAfter(constraint, path)
      .map((token) => tokenizer.bytesOf(token).toString())
      .sort();
  expect(spelled(encode('the'))).toEqual([' ', ' do', ' dog', ' fo', ' fox']);
  expect(spelled(encode('do'))).toEqual(['<|end|>']);
  expect(spelled([])).toEqual(['d', 'do', 't']);
  expect(spelled(encode('x'))).toEqual([]);
  expect(constraint.allows([[...encode('do'), END], [...encode('do'), END, END], [END], encode('the d')])).toEqual([
    true,
    false,
    false,
    true,
  ]);
  tokens.push(...encode('the f'));
  expect(spelled([])).toEqual(['o']);
  tokens.push(...encode('x'));
  expect(constraint.mask(new Float32Array(TINY_VOCAB), [])).toBeUndefined();
  expect(constraint.failure.message).toBe('the text so far does not follow the grammar');
  constraint.release();
});

it("allows only the tokenizer's own spelling within forced text, and an end wherever the text is whole", async () => {
  const constraint = open(grammarOf({ choice: { texts: ['The fox', 'The fox has it'] } }));
  await constraint.settled();
  expect(legalAfter(constraint, [])).toEqual(encode('The'));
  expect(legalAfter(constraint, encode('The'))).toEqual([' ', ' fo', ' fox'].flatMap(encode));
  expect(legalAfter(constraint, encode('The fox'))).toEqual([END, ...encode(' ')]);
  constraint.release();
});

it('allows every token that fits at each place in a long string', async () => {
  const constraint = open(grammarOfSchema({ type: 'string', maxLength: 61 }));
  await constraint.settled();
  for (const length of range(62)) {
    const path = encode(`"${'x'.repeat(length)}`);
    const isWhole = (token) => token !== END && isUtf8(tokenizer.bytesOf(token));
    const fits = constraint.allows(range(TINY_VOCAB).map((token) => [...path, token]));
    expect(legalAfter(constraint, path).filter(isWhole), `after ${length}`).toEqual(
      range(TINY_VOCAB).filter((token) => fits[token] && isWhole(token)),
    );
  }
  constraint.release();
});

it('gives the text that is forced, but not a last token that may join what follows', async () => {
  const properties = { fox: { type: 'string' }, dog: { type: 'boolean' } };
  const constraint = open(grammarOfSchema({ type: 'object', properties, required: ['fox', 'dog'] }));
  await constraint.settled();
  const forced = constraint.forcedAfter(['', '{"fox": "a', '{"fox": "a"', '{"dog'].map(encode));
  expect(forced.map((tokens) => tokens && tokenizer.decode(tokens))).toEqual(['{"fox": "', '', ', "dog":', undefined]);
  constraint.release();
});

describe('a grammar that is too much for the library', () => {
  const limited = useGrammars({ compileMs: 60_000, answerMs: 200 });
  const hurried = useGrammars({ compileMs: 1, answerMs: 3000 });

  it('fails when it takes too long to compile', async () => {
    const constraint = hurried.open(`root ::= ${'[^a] '.repeat(20_000)}`);
    await constraint.settled();
    expect(constraint.failure.message).toBe('compiling the grammar took over 0.001 s, which is the limit');
  });

  it('fails alone when a step takes too long, and the others on its thread go on', async () => {
    const ambiguous = 'root ::= part "!"\npart ::= part part | "a"';
    const [slow, other] = [limited.open(ambiguous), limited.open(ambiguous, encode('aa'))];
    await Promise.all([slow.settled(), other.settled()]);
    expect(slow.allows([encode('a'.repeat(20_000))])).toBeUndefined();
    expect(slow.failure.message).toBe('the grammar took over 0.2 s for one step, which is the limit');
    expect(other.isReady).toBe(false);
    await other.settled();
    expect(other.failure).toBeUndefined();
    expect(other.isReady).toBe(true);
  });

  it('fails when it needs too much memory', async () => {
    const unhurried = open('root ::= "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa" root');
    await unhurried.settled();
    expect(unhurried.forcedAfter([[]])).toBeUndefined();
    expect(unhurried.failure.message).toMatch(/which is the limit$/);
  });
});

it('serves more grammars at once than it has threads', async () => {
  const constraints = range(20).map((at) => open(grammarOf({ choice: { texts: [String(at)] } })));
  for (const [at, constraint] of constraints.entries()) {
    await constraint.settled();
    expect(
      constraint.allows([
        [...encode(String(at)), END],
        [...encode(String(at + 1)), END],
      ]),
    ).toEqual([true, false]);
    // Were each grammar slow on this machine, the later ones would be waiting for a thread.
    constraints[at - 6]?.release();
  }
  for (const constraint of constraints) constraint.release();
});
