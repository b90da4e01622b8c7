import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { readArchitecture } from '../../../src/model/families/index.js';
import { Tokenizer } from '../../../src/model/text/tokenizer.js';
import { CompletionBuilder } from '../../../src/requests/completion/completion-builder.js';
import { Detokenizer } from '../../../src/requests/completion/detokenizer.js';
import { validate } from '../../../src/requests/validation.js';
import { END, sourceOf, tiny } from '../../support/checkpoints.js';

function offeringOf(kind) {
  const source = sourceOf(tiny('llama', {}, kind));
  const model = { name: 'tiny', architecture: readArchitecture(source), tokenizer: new Tokenizer(source) };
  return { ...model, drafters: ['ngram'], treePolicy: 'auto', treeSize: 'auto' };
}

/** Feeds `tokens` to a completion in rounds of `size`, all but each round's last token accepted. */
function complete(offering, options, tokens, size) {
  const request = validate({ prompt: 'the', ...options }, offering);
  const completion = new CompletionBuilder(request, offering.tokenizer);
  const responses = [];
  for (let from = 0; !responses.at(-1)?.summary; from += size) {
    const own = tokens.slice(from, from + size);
    const step = {
      tokens: own,
      drafted: size,
      accepted: size - 1,
      drafter: 'x',
      logprobs: own.map((token) => ({ logprob: -token })),
    };
    const last = own.includes(END) ? 'FINISH_REASON_STOP' : 'FINISH_REASON_LENGTH';
    const finishReason = from + size >= tokens.length ? last : 'FINISH_REASON_UNSPECIFIED';
    responses.push(completion.take({ position: request.prompt.length + from, steps: [step], finishReason }));
  }
  const all = (field) => responses.flatMap((response) => response[field]);
  return {
    pieces: all('text'),
    text: all('text').join(''),
    tokens: all('tokens'),
    logprobs: all('logprobs'),
    ...responses.at(-1).summary,
  };
}

describe.each(['byte-level', 'sentencepiece'])('with a %s tokenizer', (kind) => {
  const offering = offeringOf(kind);
  const encode = (text) => offering.tokenizer.encode(text, false);
  const lead = kind === 'sentencepiece' ? ' ' : '';

  it('does not stop at half of a character', () => {
    const tokens = encode('a🦀b');
    for (const half of ['\ud83e', '\udd80', 'a\ud83e'])
      expect(complete(offering, { stop: [half] }, tokens, 1).text).toBe(`${lead}a🦀b`);
  });

  it.each([
    ['broken bytes', () => encode('🦀').at(-1), '\uFFFD'],
    ['special tokens', () => END, ''],
  ])('takes a long run of %s in linear time', (_, tokenOf, each) => {
    let decoded = 0;
    const counting = {
      decode(tokens) {
        decoded += tokens.length;
        return offering.tokenizer.decode(tokens);
      },
    };
    const detokenizer = new Detokenizer(counting, encode('the'));
    const tokens = [...new Array(2000).fill(tokenOf()), ...encode('the🦀')];
    expect(tokens.map((token) => detokenizer.push(token)).join('')).toBe(`${each.repeat(2000)}${lead}the🦀`);
    expect(decoded).toBeLessThan(50 * tokens.length);
  });

  it('streams Korean, Chinese and emoji in whole characters', () => {
    const texts = fc
      .array(fc.constantFrom('안녕', '你好', '🦊', '👩‍🔬', ' the', ' ', 'é', 'x', '\n'), { minLength: 1 })
      .map((parts) => parts.join(''));
    fc.assert(
      fc.property(
        texts,
        fc.constantFrom('the', '好', 'a🦊', '🦊x'),
        fc.integer({ min: 1, max: 5 }),
        (text, prompt, size) => {
          const { pieces } = complete(offering, { prompt }, encode(text), size);
          expect(pieces.join('')).toBe(lead + text);
          expect(pieces.every((piece) => piece.isWellFormed())).toBe(true);
        },
      ),
    );
  });

  it('leaves out a character that the limit cuts in two', () => {
    expect(complete(offering, {}, encode('x你好').slice(0, -1), 2).text).toBe(`${lead}x你`);
  });

  it('ends before the first stop string, however it falls across tokens and rounds', () => {
    const words = (most) =>
      fc
        .array(fc.constantFrom('t', 'he', ' ', '好', 'x'), { minLength: 1, maxLength: most })
        .map((parts) => parts.join(''));
    fc.assert(
      fc.property(
        words(12),
        fc.array(words(3), { minLength: 1, maxLength: 3 }),
        fc.integer({ min: 1, max: 6 }),
        (text, stop, size) => {
          const tokens = encode(text);
          const textAt = (count) => offering.tokenizer.decode([...encode('the'), ...tokens.slice(0, count)]).slice(3);
          const count = tokens.findIndex((_, index) => stop.some((word) => textAt(index + 1).includes(word))) + 1;
          const starts = stop.map((word) => textAt(count).indexOf(word)).filter((start) => start >= 0);
          const result = complete(offering, { stop }, tokens, size);
          expect(result.text).toBe(count ? textAt(count).slice(0, Math.min(...starts)) : lead + text);
          expect(result.tokens).toEqual(count ? tokens.slice(0, count) : tokens);
          expect(result.logprobs.map(({ logprob }) => -logprob)).toEqual(result.tokens);
          expect(result.finishReason).toBe(count ? 'FINISH_REASON_STOP' : 'FINISH_REASON_LENGTH');
          expect(result.accepted).toBeLessThanOrEqual(result.tokens.length);
        },
      ),
      { numRuns: 400 },
    );
  });
});

describe('a completion', () => {
  const offering = offeringOf('byte-level');
  const encode = (text) => offering.tokenizer.encode(text);

  it('leaves the end token out of its text, ids, logprobs and counts', () => {
    const result = complete(offering, {}, [...encode('XY'), END], 5);
    expect(result).toMatchObject({ text: 'XY', tokens: encode('XY'), accepted: 2, finishReason: 'FINISH_REASON_STOP' });
    expect(result.logprobs).toHaveLength(2);
  });

  it('gives, from any offset and over attempts that overlap, just what the client lacks', () => {
    const tokens = encode('XY好XXYZXY');
    const request = validate({ prompt: 'the', stop: ['YQ', 'ZXYX'], logprobs: 0 }, offering);
    const report = (from, to) => ({
      position: request.prompt.length + from,
      steps: [{ tokens: tokens.slice(from, to), drafted: 0, accepted: 0, logprobs: [] }],
      finishReason: to >= tokens.length ? 'FINISH_REASON_LENGTH' : 'FINISH_REASON_UNSPECIFIED',
    });
    for (let offset = 0; offset < tokens.length; offset++) {
      const before = new CompletionBuilder(request, offering.tokenizer).take(report(0, offset));
      const resumed = new CompletionBuilder(request, offering.tokenizer, before.offset);
      const after = [report(0, 4), report(2, 7), report(0, 3), report(7, 99)].map((next) => resumed.take(next));
      expect([before, ...after].map(({ text }) => text).join('')).toBe('XY好XXYZXY');
      expect([before, ...after].flatMap((piece) => piece.tokens)).toEqual(tokens);
      expect(after.at(-1).offset).toBe(tokens.length + 1);
    }
    const finished = new CompletionBuilder(request, offering.tokenizer, tokens.length + 1).take(report(0, 99));
    expect(finished).toMatchObject({ text: '', tokens: [], summary: null });
  });

  it('ignores stop strings until the minimum length', () => {
    expect(complete(offering, { stop: ['X'], minTokens: 2 }, encode('XXYXZ'), 3).text).toBe('XXY');
  });

  it('shows bytes that are no character as a replacement, once, and goes on', () => {
    expect(complete(offering, {}, [...encode('好').slice(0, 2), ...encode('XY')], 1).text).toBe('\uFFFDXY');
  });

  it.each([
    [{ prompt: '' }, 'the prompt is empty'],
    [{ prompt: undefined, chat: { messages: [] } }, 'the prompt is empty'],
    [{ prompt: 'X'.repeat(320) }, 'it has 320 tokens, and the context of tiny holds 320'],
    [{ prompt: 'X'.repeat(3e6) }, '3000000 characters cannot fit'],
    [{ promptTokens: { ids: [300] } }, 'token 300, outside the vocabulary'],
    [{ maxTokens: 0 }, 'max_tokens must be a whole number from 1'],
    [{ temperature: Number.NaN }, 'temperature must be a number from 0 to 100, not NaN'],
    [{ topP: -0.1 }, 'top_p must be a number from 0 to 1'],
    [{ seed: 2 ** 53 }, 'seed must be'],
    [{ stop: [''] }, 'stop must be'],
    [{ minTokens: 9, maxTokens: 8 }, 'min_tokens must be at most max_tokens'],
    [{ treeSize: 65 }, 'tree_size must be auto or a whole number from 0 to 64, not 65'],
    [{ treePolicy: 'oak' }, 'tree_policy must be one of'],
    [{ logitBias: { 300: 1 } }, 'logit_bias has token 300, outside'],
    [{ logitBias: { 3: 101 } }, 'logit_bias must be a map'],
    [{ drafter: 'self' }, 'drafter must be one of auto, none, ngram'],
  ])('is refused for a bad request (%#)', (request, message) => {
    expect(() => validate({ prompt: 'x', ...request }, offering)).toThrow(message);
  });

  it('keeps the end of a prompt that it may truncate', () => {
    expect(validate({ prompt: `${'X'.repeat(1e5)}YZ`, truncatePromptTokens: 3 }, offering).prompt).toEqual(
      encode('XYZ'),
    );
  });
});
