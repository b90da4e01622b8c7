// usage: generate.mjs CACHE THREADS FOLDER:PRECISION:TOKENS...
// Converts each model and writes a seeded text with it, all in one process. It prints the tokens, and digests of the
// converted weights and of every logit on the way.
import { createHash } from 'node:crypto';
import path from 'node:path';
import { NEUTRAL_SAMPLING, sample } from '../../dist/decoding/sampler.js';
import { Checkpoint } from '../../dist/model/checkpoint/checkpoint.js';
import { sha256Of } from '../../dist/model/files.js';
import { SILENT } from '../../dist/model/settings.js';
import { UNSHARDED } from '../../dist/runtime/collective.js';
import { labelOf } from '../../dist/runtime/engines.js';
import { loadPart } from '../../dist/sharding/load-part.js';

const [cacheDir, threads, ...jobs] = process.argv.slice(2);
const sampling = { ...NEUTRAL_SAMPLING, seed: 7, temperature: 0.8, topP: 0.95, minP: 0.001, repetitionPenalty: 1.1 };

const texts = [];
for (const job of jobs) {
  const [folder, precision, count] = job.split(':');
  const source = { name: folder, folder };
  const spec = {
    source,
    precision,
    cacheDir,
    engine: 'native',
    role: 'target',
    threads: Number(threads),
    sequences: 1,
  };
  const model = await loadPart(spec, { checkpoint: new Checkpoint(source) }, UNSHARDED, {}, SILENT);
  const [tokens, cache, hash] = [[57, 140, 9, 260, 33], model.newSequence(), createHash('sha256')];
  for (let step = 0; step < Number(count); step++) {
    const [[logits]] = (await model.pass([cache.append(tokens.slice(cache.length), 1).takeInput()])).logits;
    hash.update(logits);
    tokens.push(sample(logits, sampling, { tokens, promptLength: 5, path: [] }));
  }
  texts.push({
    tokens,
    logits: hash.digest('hex'),
    weights: await sha256Of(path.join(model.weights.folder, 'weights.bin')),
  });
}
console.log(JSON.stringify({ engine: labelOf({ engine: 'native' }), texts }));
