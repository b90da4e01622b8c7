import { beforeAll, describe, expect, it } from 'vitest';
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

/** Long enough for a slow download. */
const TIMEOUT_MS = 1_800_000;

/** Runs `use` on a model with one thread. Other tests are running, and a second thread would spin. */
async function withModel(id, precision, use) {
  const model = await loadModel((await fromHub(id)).folder, precision, { threads: 1 });
  return use(model).finally(() => model.release());
}

const logitsOf = (id, precision, tokens) =>
  withModel(id, precision, async (model) => (await model.read(tokens)).logits[0]);

it.each([
  ['gpt2', GPT2],
  ['distilgpt2', DISTILGPT2],
  ['smollm2', SMOLLM2],
])('%s gives the logits and tokens that transformers does', { timeout: TIMEOUT_MS }, async (name, id) => {
  const reference = expected(name);
  const logits = await logitsOf(id, 'f32', reference.tokens);
  expect(distanceFromReference(logits, reference)).toBeLessThan(2e-3);
  expect(logits.map((row) => row.indexOf(row.reduce((a, b) => Math.max(a, b))))).toEqual(reference.best);
  const tokenizer = new Tokenizer(await fromHub(id));
  expect(reference.encodings).not.toHaveLength(0);
  for (const { text, ids } of reference.encodings) expect(tokenizer.encode(text)).toEqual(ids);
});

it("encodes SmolLM2's chat as transformers does", { timeout: TIMEOUT_MS }, async () => {
  const { messages, ids } = expected('smollm2').chat;
  const tokenizer = new Tokenizer(await fromHub(SMOLLM2));
  expect(tokenizer.encode(tokenizer.chatTemplate.render(messages), false)).toEqual(ids);
});

// Quantising for ONNX Runtime takes about half a minute of a core for each model and precision.
describe.runIf(ENGINE === 'native' || THOROUGH).each([GPT2, SMOLLM2])('%s', { timeout: TIMEOUT_MS }, (id) => {
  let tokens;
  let exact;
  beforeAll(async () => {
    tokens = new Tokenizer(await fromHub(id)).encode(PROSE);
    exact = await logitsOf(id, 'f32', tokens);
  }, TIMEOUT_MS);

  describe.each([
    ['q8', 0.02],
    ['q4', 0.35],
  ])('in %s', (precision, limit) => {
    let rounded;
    beforeAll(async () => {
      rounded = await logitsOf(id, precision, tokens);
    }, TIMEOUT_MS);

    it(`is within a KL of ${limit} of f32`, () => {
      const total = exact.reduce((sum, row, at) => sum + klDivergence(row, rounded[at]), 0);
      expect(total / exact.length).toBeLessThan(limit);
    });

    it.runIf(SAME_BITS)('gives the same bits token by token as in one pass', () =>
      withModel(id, precision, async (model) => {
        const cache = model.newSequence();
        const isSame = [];
        for (const [at, token] of tokens.entries()) {
          const [[row]] = (await model.pass([cache.append([token], 1).takeInput()])).logits;
          isSame.push(row.every((logit, index) => logit === rounded[at][index]));
        }
        expect(new Set(isSame)).toEqual(new Set([true]));
      }),
    );
  });
});
