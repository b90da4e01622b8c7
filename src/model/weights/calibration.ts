// Quantisation is calibrated on text that the f32 model writes itself, and checked on more of the same.
import { klDivergence } from '../../decoding/logprobs.js';
import { NEUTRAL_SAMPLING, sample } from '../../decoding/sampler.js';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { Model } from '../runtime/model.js';
import { plainOpenings } from '../text/openings.js';
import { forEachRow } from './matrix.js';
import type { StoredWeights } from './weight-file.js';

/** Half to fit on, half to check on. */
const TEXTS = 8;
const TEXT_TOKENS = 64;
/** Activations are kept for one token in this many. */
const ROW_STRIDE = 3;

export interface Calibration {
  /** Sample rows of each projection's input. */
  readonly activations: ReadonlyMap<string, Float32Array[]>;
  /** The mean KL divergence from f32, on text that gave no activations. */
  divergenceOf(weights: StoredWeights): Promise<number>;
}

async function writeTexts(model: Model): Promise<number[][]> {
  const { contextLength } = model.architecture;
  const texts = plainOpenings(model.architecture, TEXTS);
  const sequences = texts.map(() => model.newSequence());
  while (texts[0]!.length < Math.min(TEXT_TOKENS, contextLength)) {
    const { logits } = await model.pass(
      sequences.map((sequence, index) => sequence.append(texts[index]!.slice(-1), 1).takeEntry()),
    );
    for (const [seed, tokens] of texts.entries()) {
      tokens.push(sample(logits[seed]![0]!, { ...NEUTRAL_SAMPLING, seed }, { tokens, promptLength: 1, path: [] }));
    }
  }
  for (const sequence of sequences) sequence.free();
  return texts;
}

export async function calibrate(
  checkpoint: Checkpoint,
  reference: StoredWeights,
  threads: number,
): Promise<Calibration> {
  const model = await Model.load(checkpoint, reference, { threads, sequences: TEXTS, exact: false, taps: true });
  const activations = new Map<string, Float32Array[]>();
  const heldOut: { text: number[]; logits: Float32Array[] }[] = [];
  try {
    for (const [index, text] of (await writeTexts(model)).entries()) {
      const { logits, taps } = await model.read(text);
      if (index % 2 === 1) {
        heldOut.push({ text, logits: logits[0]! });
        continue;
      }
      for (const [name, values] of taps) {
        const rows = activations.get(name) ?? [];
        forEachRow(values, values.length / text.length, (row, at) => at % ROW_STRIDE === 1 && rows.push(row.slice()));
        activations.set(name, rows);
      }
    }
  } finally {
    model.release();
  }

  const divergenceOf = async (weights: StoredWeights) => {
    const quantised = await Model.load(checkpoint, weights, { threads, sequences: 1, exact: true });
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
