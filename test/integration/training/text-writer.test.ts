import { expect, it } from 'vitest';
import { NEUTRAL_SAMPLING, sample } from '../../../src/decoding/sampler.js';
import { Checkpoint } from '../../../src/model/checkpoint/checkpoint.js';
import { SILENT } from '../../../src/model/settings.js';
import { UNSHARDED } from '../../../src/runtime/collective.js';
import { loadPart } from '../../../src/sharding/load-part.js';
import { TextWriter } from '../../../src/training/text-writer.js';
import { largestDifference, sharedTiny, sourceOf, specOf, TINY_VOCAB } from '../../support/checkpoints.js';

it('writes each text of a batch as plain sampling would alone, and sums the probabilities that it met', async () => {
  const folder = sharedTiny('llama');
  const checkpoint = new Checkpoint(sourceOf(folder));
  const model = await loadPart(specOf(folder, { sequences: 3 }), { checkpoint }, UNSHARDED, {}, SILENT);
  const writer = new TextWriter(model);
  const openings = [
    [5, 6],
    [5, 6, 7, 8],
    [5, 6, 1, 2, 3, 4, 5, 6],
  ];
  const batch = { openings, preamble: [9, 10], length: 8, coolFrom: [5, 4, 8], temperature: 0.5, seed: 2 ** 40 };
  const { texts, mass } = await writer.write(batch);

  const wantedMass = new Array(TINY_VOCAB).fill(0);
  for (const [choice, opening] of openings.entries()) {
    const tokens = [...opening];
    while (tokens.length < batch.length) {
      const [[logits]] = (await model.read([...batch.preamble, ...tokens], 1)).logits;
      const temperature = tokens.length < batch.coolFrom[choice] ? 1 : batch.temperature;
      const weights = [...logits].map((logit) => Math.exp(logit / temperature));
      const total = weights.reduce((sum, weight) => sum + weight);
      for (const [token, weight] of weights.entries()) wantedMass[token] += weight / total;
      const sampling = { ...NEUTRAL_SAMPLING, seed: batch.seed, choice, temperature };
      tokens.push(sample(logits, sampling, { tokens, promptLength: 0, path: [] }));
    }
    expect(texts[choice]).toEqual(tokens);
  }
  expect(largestDifference(mass, wantedMass)).toBeLessThan(1e-3);
  writer.release();
  expect(model.caches.bytes).toBe(0);
  checkpoint.close();
});
