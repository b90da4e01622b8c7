import { describe, expect, it } from 'vitest';
import { NEUTRAL_SAMPLING, sample } from '../../../src/decoding/sampler.js';
import { ModelDrafter } from '../../../src/drafting/drafters/model-drafter.js';
import { NgramDrafter } from '../../../src/drafting/drafters/ngram.js';
import { SelfDrafter } from '../../../src/drafting/drafters/self.js';
import { randomLlama, runnerOf, sharedTiny, TINY_VOCAB } from '../../support/checkpoints.js';
import { decodePlainly, drafterFrom, runJobs, sequenceOf } from '../../support/engines.js';
import { randomTokens, range } from '../../support/random.js';

const draftSequence = (tokens) => ({ tokens, promptLength: tokens.length, maxLength: 300, sampling: NEUTRAL_SAMPLING });

describe('n-gram lookup', () => {
  const guessed = (tokens, path = []) =>
    new NgramDrafter().guess(draftSequence(tokens), path).map(({ token }) => token);

  it('prefers the longest match, then the latest, and backs off to one token', () => {
    expect(guessed([1, 2, 3, 4, 9, 2, 3, 5, 1, 2, 3])).toEqual([4, 5]);
    expect(guessed([2, 3, 4, 2, 3, 5, 2, 3])).toEqual([5, 4]);
    expect(guessed([7, 8, 1, 7])).toEqual([8]);
    expect(guessed([1, 2, 3])).toEqual([]);
  });

  it('matches across the committed tokens and an assumed path', () => {
    expect(guessed([1, 2, 3, 4, 9, 3, 5, 1], [2, 3])[0]).toBe(4);
  });

  it('indexes the output, and learns how often it is right', () => {
    const [drafter, sequence] = [new NgramDrafter(), draftSequence([0])];
    const cueBefore = drafter.cue(sequence, 0.5);
    // Each odd token is followed by the same one, behind a token never seen before.
    for (const round of range(90)) {
      sequence.tokens.push(100 + round, 1, 2);
      drafter.commit(sequence, sequence.tokens.length - 3);
    }
    expect(drafter.guess(sequence, [99, 1])).toEqual([{ token: 2, chance: expect.closeTo(0.95, 1) }]);
    expect([cueBefore > 1, drafter.cue(sequence, 0.5)]).toEqual([true, 1]);
  });
});

describe('a model as drafter', () => {
  async function draftWith(targetFolder, drafter, sequence) {
    const runner = await runnerOf(targetFolder);
    const [result] = await runJobs(runner, [drafter], [{ sequence, treePolicy: 'chain', treeSize: 4 }]);
    expect(result.failure).toBeUndefined();
    expect(result.tokens).toEqual(await decodePlainly(runner.model, sequence));
    return result;
  }
  const modelDrafter = async (folder, vocab = TINY_VOCAB, Kind = ModelDrafter) =>
    new Kind('m', await runnerOf(folder, 'f32', 'drafter'), vocab);

  it("is always right at any temperature when it is the target, since it shares the target's noise and penalties", async () => {
    const folder = sharedTiny('qwen3');
    const sequence = sequenceOf(randomTokens(100, TINY_VOCAB, 1), 41, {
      temperature: 1.2,
      topP: 0.9,
      repetitionPenalty: 1.3,
      seed: 8,
    });
    const { accepted, drafted } = await draftWith(folder, await modelDrafter(folder), sequence);
    expect([accepted, drafted]).toEqual([32, 32]);
  });

  it('answers from any assumed prefix, in any order', async () => {
    const folder = sharedTiny('llama');
    const [drafter, { model }] = [await modelDrafter(folder), await runnerOf(folder)];
    const sequence = draftSequence([4, 5, 4]);
    for (const paths of [
      [
        [7, 8, 9],
        [7, 1],
      ],
      [[], [7]],
      [[5, 4, 5]],
    ]) {
      const [guesses] = await drafter.expand([{ sequence, paths, width: 1 }]);
      for (const [index, path] of paths.entries()) {
        const [[row]] = (await model.read([...sequence.tokens, ...path], 1)).logits;
        expect(guesses[index][0].token).toBe(sample(row, NEUTRAL_SAMPLING, { ...sequence, path }));
      }
    }
  });

  it("falls silent when the text outgrows its context but not the target's", async () => {
    const { steps } = await draftWith(
      randomLlama(),
      await modelDrafter(randomLlama({ context: 20 })),
      sequenceOf([1, 2, 3], 40),
    );
    expect([steps[1].accepted, steps.at(-2).drafted]).toEqual([4, 0]);
  });

  it('is silent when even the prompt is beyond its context', async () => {
    const drafter = await modelDrafter(randomLlama({ context: 20 }));
    expect((await draftWith(randomLlama(), drafter, sequenceOf(randomTokens(90, TINY_VOCAB, 1), 10))).drafted).toBe(0);
  });

  it.each([
    [300, 384],
    [384, 300],
  ])('works with vocabularies padded to %i in the target and %i in the drafter', async (target, own) => {
    const drafter = await modelDrafter(randomLlama({ vocab: own }), target);
    const { accepted, tokens } = await draftWith(randomLlama({ vocab: target }), drafter, sequenceOf([1, 2, 3], 60));
    expect(accepted).toBeGreaterThan(8);
    expect(tokens.some((token) => token >= 300)).toBe(target > 300);
  });

  it("as `self`, takes a long prompt's cache from the target in place of reading it", async () => {
    const folder = sharedTiny('gpt2');
    const runner = await runnerOf(folder, 'f32', 'drafter');
    const pass = runner.model.pass.bind(runner.model);
    const positions = [];
    runner.model.pass = (entries) =>
      positions.push(...entries[0].rows.map(({ position }) => position)) && pass(entries);
    const sequence = sequenceOf(randomTokens(280, TINY_VOCAB, 2), 31);
    const { down, accepted, drafted } = await draftWith(folder, new SelfDrafter('self', runner, TINY_VOCAB), sequence);
    expect(down.flatMap(({ features }) => (features ? [features.count] : []))).toEqual([256, 24]);
    expect(Math.min(...positions)).toBe(280);
    expect(accepted / drafted).toBeGreaterThan(0.8);
  });

  it('costs the request nothing but its drafts when it throws', async () => {
    const runner = await runnerOf(sharedTiny('gpt2'));
    const sequence = sequenceOf([1], 10);
    const broken = drafterFrom(() => {
      throw new Error('out of ideas');
    });
    const [{ tokens, failure }] = await runJobs(runner, [broken], [{ sequence }]);
    expect([tokens, failure.message]).toEqual([await decodePlainly(runner.model, sequence), 'out of ideas']);
  });
});
