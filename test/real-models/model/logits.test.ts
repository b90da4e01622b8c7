import { describe, expect, it } from 'vitest';
import { klDivergence } from '../../../src/decoding/logprobs.js';
import { Tokenizer } from '../../../src/model/text/tokenizer.js';
import {
  DISTILGPT2,
  distanceFromReference,
  ENGINE,
  expected,
  fromHub,
  GPT2,
  loadModel,
  SAME_BITS,
  SMOLLM2,
} from '../../support/checkpoints.js';
import { THOROUGH } from '../../support/tiers.js';

const PROSE =
  'The river rises in the hills north of the town and runs for ninety miles before it reaches the sea. ' +
  'For most of the last century its water drove the mills, and when they closed, many families moved away. ' +
  'Those who stayed now make their living from visitors, who come in the summer to walk and to fish.';

const MODELS = [
  ['gpt2', GPT2],
  ['distilgpt2', THOROUGH && DISTILGPT2],
  ['smollm2', SMOLLM2],
];

/** Other tests are running, and a second thread would spin. */
const load = ({ folder }, precision = 'f32') => loadModel(folder, precision, { threads: 1 });

for (const [name, id] of MODELS) {
  describe.runIf(id)(name, { timeout: 1_800_000 }, () => {
    it('gives the logits, tokens and chat that transformers does', async () => {
      const [source, reference] = [await fromHub(id), expected(name)];
      const model = await load(source);
      const [logits] = (await model.read(reference.tokens)).logits;
      model.release();
      expect(distanceFromReference(logits, reference)).toBeLessThan(2e-3);
      expect(logits.map((row) => row.indexOf(row.reduce((a, b) => Math.max(a, b))))).toEqual(reference.best);
      const tokenizer = new Tokenizer(source);
      for (const { text, ids } of reference.encodings) expect(tokenizer.encode(text)).toEqual(ids);
      if (reference.chat)
        expect(tokenizer.encode(tokenizer.chatTemplate.render(reference.chat.messages), false)).toEqual(
          reference.chat.ids,
        );
    });

    // ONNX Runtime takes minutes to quantise them.
    it.runIf(name !== 'distilgpt2' && (ENGINE === 'native' || THOROUGH)).each([
      ['q8', 0.02],
      ['q4', 0.35],
    ])('in %s is within a KL of %d, with the same bits token by token', async (precision, limit) => {
      const source = await fromHub(id);
      const tokens = new Tokenizer(source).encode(PROSE);
      const [exact, model] = [await load(source), await load(source, precision)];
      const [[p], [q]] = [(await exact.read(tokens)).logits, (await model.read(tokens)).logits];
      expect(p.reduce((sum, row, at) => sum + klDivergence(row, q[at]), 0) / p.length).toBeLessThan(limit);
      const cache = model.newSequence();
      for (const [at, token] of SAME_BITS ? tokens.entries() : []) {
        const [[row]] = (await model.pass([cache.append([token], 1).takeInput()])).logits;
        expect(row.every((logit, id) => logit === q[at][id])).toBe(true);
      }
      exact.release();
      model.release();
    });
  });
}
