// The sources of guesses that outlast a round: recycled logits, earlier answers and a client's prediction.
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { ChoiceModel } from '../../../src/decoding/choice-model.js';
import { AnswerHistory } from '../../../src/decoding/retrieval/answer-history.js';
import { PredictedText } from '../../../src/decoding/retrieval/predicted-text.js';
import { RecycledLogits } from '../../../src/decoding/retrieval/recycled-logits.js';
import { contextOf, packTopLogits, TOP_TOKENS, unpackTopLogits } from '../../../src/decoding/retrieval/top-logits.js';
import { scopeTag } from '../../../src/drafting/by-scope.js';
import { range, seeded } from '../../support/random.js';

const [mine, theirs] = ['one key', 'another key'].map(scopeTag);

describe('top logits on the channel', () => {
  it("keep a row's best tokens in order, with their odds to within a sixteenth of a logit", () => {
    const random = seeded(1);
    const logits = Float32Array.from(range(500), () => 20 * random());
    const [row] = unpackTopLogits(packTopLogits([4, 9], logits));
    const best = range(500).sort((a, b) => logits[b] - logits[a]);
    expect([row.context, row.tokens]).toEqual([[4, 9], best.slice(0, TOP_TOKENS)]);
    for (const [at, token] of row.tokens.entries()) {
      const gap = Math.log(row.probabilities[0] / row.probabilities[at]);
      expect(Math.abs(gap - (logits[best[0]] - logits[token]))).toBeLessThan(1 / 16);
    }
  });

  it('take their context from the path, then the text, and pass over a row that is cut short', () => {
    expect([contextOf([1, 2], [3, 4, 5]), contextOf([1, 2], [3]), contextOf([1], [])]).toEqual([
      [4, 5],
      [2, 3],
      [-1, 1],
    ]);
    const packed = packTopLogits([1, 2], Float32Array.of(0, 3, 1));
    expect(unpackTopLogits(Buffer.concat([packed, packed.subarray(1)])).map(({ tokens }) => tokens[0])).toEqual([1]);
  });
});

describe('recycled logits', () => {
  const row = (context, token) => ({ context, tokens: [token], probabilities: [1] });
  const contents = (entry) =>
    entry &&
    Object.fromEntries([...entry.tokens].map((token, at) => [token, entry.probabilities[at]]).filter(([, p]) => p));

  it('are averaged after each token, and after each pair of tokens', () => {
    const table = new RecycledLogits(1e5);
    table.add(mine, row([1, 5], 70));
    table.add(mine, row([2, 5], 80));
    expect(table.lookUp(mine, [1, 5]).map(contents)).toEqual([{ 70: 0.5, 80: 0.5 }, { 70: 1 }]);
    expect(table.lookUp(mine, [3, 5]).map(contents)).toEqual([{ 70: 0.5, 80: 0.5 }, undefined]);
  });

  it("never answer one scope from another's rows, even in a table so small that all of them collide", () => {
    const table = new RecycledLogits(1000);
    const random = seeded(2);
    let found = 0;
    for (let step = 0; step < 2000; step++) {
      const context = [Math.floor(3 * random()), Math.floor(3 * random())];
      const [tag, token] = random() < 0.5 ? [mine, 70] : [theirs, 80];
      for (const entry of table.lookUp(tag, context).filter(Boolean)) {
        expect(Object.keys(contents(entry))).toEqual([String(token)]);
        found++;
      }
      table.add(tag, row(context, token));
    }
    expect(found).toBeGreaterThan(100);
  });
});

describe('the history of answers', () => {
  const next = (history, tag, ending) => history.lookUp(tag, ending, ending.length, []);

  it('continues the longest match in an answer, and never offers a prompt', () => {
    const history = new AnswerHistory(1e5);
    history.add(mine, [90, 91, 92, 1, 2, 3, 4, 50], 3);
    history.add(mine, [93, 7, 3, 4, 60], 1);
    expect(next(history, mine, [1, 2, 3, 4])).toEqual({ token: 50, length: 4 });
    expect(next(history, mine, [8, 3, 4])).toEqual({ token: 60, length: 2 });
    expect(history.lookUp(mine, [91, 92], 2, [1])).toEqual({ token: 2, length: 3 });
    expect([next(history, mine, [90, 91]), next(history, theirs, [1, 2, 3, 4])]).toEqual([undefined, undefined]);
  });

  it("forgets the oldest answers at its cap, and never gives one scope another's tokens in their place", () => {
    const texts = fc.array(fc.tuple(fc.boolean(), fc.array(fc.nat(2), { minLength: 3, maxLength: 12 })), {
      size: 'medium',
    });
    fc.assert(
      fc.property(texts, (answers) => {
        const history = new AnswerHistory(2000);
        for (const [isMine, text] of answers) history.add(isMine ? mine : theirs, [...text, isMine ? 70 : 80], 0);
        for (const [, text] of answers) expect(next(history, mine, text)?.token).not.toBe(80);
      }),
      { seed: 1, numRuns: 200 },
    );
    const history = new AnswerHistory(2000);
    history.add(mine, [1, 2, 3], 0);
    history.add(
      mine,
      range(60).map((at) => 100 + at),
      0,
    );
    expect([next(history, mine, [1, 2]), next(history, mine, [157, 158])?.token]).toEqual([undefined, 159]);
  });
});

it('follows a prediction from its start, past a change, and through a repeated passage in order', () => {
  const repeated = range(40).map((at) => 10 + at);
  const prediction = [1, 2, 3, ...repeated, 4, ...repeated, 5];
  const answer = [1, 2, 99, ...repeated, 4, ...repeated, 5];
  const tokens = [77];
  const predicted = new PredictedText(prediction, tokens, 1);
  const missed = answer.filter((token) => {
    const guess = predicted.lookUp(tokens.length, [])?.token;
    tokens.push(token);
    return guess !== token;
  });
  expect(missed).toEqual([99, 10]);
});

it('fits a choice model to the choices that it sees', () => {
  const model = new ChoiceModel([0]);
  const random = seeded(3);
  for (let trial = 0; trial < 20_000; trial++) model.observe([[1], [0]], random() < 0.8 ? 0 : 1);
  expect(model.chances([[1], [0]])[0]).toBeCloseTo(0.8, 1);
});
