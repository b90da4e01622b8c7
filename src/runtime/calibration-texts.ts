// Quantisation is calibrated on text that the model writes itself.
import { setImmediate } from 'node:timers/promises';
import { NEUTRAL_SAMPLING, sample } from '../decoding/sampler.js';
import { plainOpenings } from '../model/text/openings.js';
import { forEachRow } from '../model/weights/matrix.js';
import type { Model } from './model.js';

const TEXT_TOKENS = 64;
/** Activations are kept for one token in this many. */
const ROW_STRIDE = 3;

/** Sample rows of each projection's input, by the projection's name. */
export type Activations = ReadonlyMap<string, Float32Array[]>;

/** Samples as many short texts as the model takes sequences in one pass. */
export async function writeTexts(model: Model): Promise<number[][]> {
  const { contextLength } = model.architecture;
  const texts = plainOpenings(model.architecture, model.maxSequences);
  const sequences = texts.map(() => model.newSequence());
  while (texts[0]!.length < Math.min(TEXT_TOKENS, contextLength)) {
    const { logits } = await model.pass(
      sequences.map((sequence, index) => sequence.append(texts[index]!.slice(-1), 1).takeInput()),
    );
    for (const [seed, tokens] of texts.entries()) {
      tokens.push(sample(logits[seed]![0]!, { ...NEUTRAL_SAMPLING, seed }, { tokens, promptLength: 1, path: [] }));
    }
    // Yield, so that the timer which keeps the cache's lock fresh can run.
    await setImmediate();
  }
  for (const sequence of sequences) sequence.free();
  return texts;
}

/** Reads the texts, and samples each projection's input. The model must have been loaded with `taps`. */
export async function activationsIn(model: Model, texts: readonly number[][]): Promise<Activations> {
  const activations = new Map<string, Float32Array[]>();
  for (const text of texts) {
    for (const [name, values] of (await model.read(text)).taps) {
      const rows = activations.get(name) ?? [];
      forEachRow(values, values.length / text.length, (row, at) => at % ROW_STRIDE === 1 && rows.push(row.slice()));
      activations.set(name, rows);
    }
    await setImmediate();
  }
  return activations;
}
