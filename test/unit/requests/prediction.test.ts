import { describe, expect, it } from 'vitest';
import { readArchitecture } from '../../../src/model/families/index.js';
import { Tokenizer } from '../../../src/model/text/tokenizer.js';
import { predictionOverlap } from '../../../src/requests/completion/prediction-overlap.js';
import { tokenizePrediction } from '../../../src/requests/prediction.js';
import { sourceOf, tiny } from '../../support/checkpoints.js';
import { range } from '../../support/random.js';

describe('tokenizing a prediction', () => {
  const modelWith = (kind, settings) => {
    const source = sourceOf(tiny('llama', {}, kind));
    return { name: 'tiny', architecture: readArchitecture(source), tokenizer: new Tokenizer(source, settings) };
  };

  it.each([false, true])("keeps a control token's name as text when parseControlTokens is %s", (parseControlTokens) => {
    const model = modelWith('byte-level', { parseControlTokens });
    const text = 'the <|end|> fox <|en';
    expect(model.tokenizer.decode(model.tokenizer.encode(text))).not.toBe(text);
    expect(model.tokenizer.decode(tokenizePrediction(text, model))).toBe(text);
  });

  it('adds no start token', () => {
    const model = modelWith('sentencepiece');
    expect(tokenizePrediction('the fox', model)).toEqual(model.tokenizer.encode('the fox').slice(1));
  });
});

describe('the overlap of a prediction and an answer', () => {
  const file = range(40);
  const same = (count) => Array(count).fill(7);

  it.each([
    ['the same text', file, file, 40],
    ['one token replaced', file, file.with(20, 99), 39],
    ['an insertion', file, file.toSpliced(10, 0, 98, 99), 40],
    ['a deletion', file, file.toSpliced(10, 5), 35],
    ['two halves swapped', file, [...file.slice(20), ...file.slice(0, 20)], 40],
    ['the text twice', file, [...file, ...file], 40],
    ['runs too short to count', file, [0, 1, 2, 99, 4, 5, 6], 0],
    ['a prediction shorter than a run', [5, 6], file, 2],
    ['a repetitive prediction', same(1000), same(10), 10],
    ['a repetitive answer', same(10), same(1000), 10],
    ['no answer', file, [], 0],
  ])('is counted for %s', (_, prediction, output, count) => {
    expect(predictionOverlap(prediction, output)).toBe(count);
  });
});
