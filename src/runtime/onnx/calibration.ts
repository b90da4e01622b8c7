// Quantisation is calibrated on text that the f32 model writes itself, and checked on more of the same.

import { klDivergence } from '../../decoding/logprobs.js';
import type { Checkpoint } from '../../model/checkpoint/checkpoint.js';
import { CPU } from '../../model/device.js';
import { wholeOf } from '../../model/part.js';
import type { StoredWeights } from '../../model/weights/weight-file.js';
import { type Activations, activationsIn, writeTexts } from '../calibration-texts.js';
import { OnnxModel } from './model.js';

/** How many texts the model writes: half to fit on, and half to check on. */
const TEXTS = 8;

export interface Calibration {
  readonly activations: Activations;
  /** Measures the mean KL divergence of these weights from f32, on the texts that were held out. */
  divergenceOf(weights: StoredWeights): Promise<number>;
}

export async function calibrate(
  checkpoint: Checkpoint,
  reference: StoredWeights,
  threads: number,
): Promise<Calibration> {
  const part = wholeOf(checkpoint);
  const model = await OnnxModel.load(part, reference, { sequences: TEXTS, exact: false, taps: true }, threads, CPU);
  const heldOut: { text: number[]; logits: Float32Array[] }[] = [];
  let activations: Activations;
  try {
    const texts = await writeTexts(model);
    activations = await activationsIn(
      model,
      texts.filter((_, index) => index % 2 === 0),
    );
    for (const text of texts.filter((_, index) => index % 2 === 1))
      heldOut.push({ text, logits: (await model.read(text)).logits[0]! });
  } finally {
    model.release();
  }

  const divergenceOf = async (weights: StoredWeights) => {
    const quantised = await OnnxModel.load(part, weights, { sequences: 1, exact: true }, threads, CPU);
    try {
      const divergences: number[] = [];
      for (const { text, logits } of heldOut) {
        const rounded = (await quantised.read(text)).logits[0]!;
        divergences.push(...logits.map((row, at) => klDivergence(row, rounded[at]!)));
      }
      return divergences.reduce((sum, divergence) => sum + divergence) / divergences.length;
    } finally {
      quantised.release();
    }
  };
  return { activations, divergenceOf };
}
