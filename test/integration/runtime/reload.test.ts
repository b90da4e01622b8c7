import { expect, it } from 'vitest';
import { loadModel, randomLlama } from '../../support/checkpoints.js';

it.each(['native', 'onnx'])('loads, runs and releases a model in a loop on %s without growing', async (engine) => {
  const folder = randomLlama({ hidden: 1024, heads: 8 });
  const sizes = [];
  let weights;
  for (let turn = 0; turn < 16; turn++) {
    const model = await loadModel(folder, 'f32', { engine, threads: 2 });
    await model.read([1, 2, 3]);
    model.release();
    weights = model.weights.manifest.bytes;
    sizes.push(process.memoryUsage.rss());
  }
  // A model that was kept would add its weights ten times over.
  expect(sizes.at(-1) - sizes[5]).toBeLessThan(2 * weights);
});
