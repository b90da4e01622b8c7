// Writes training texts on the native engine, and saves what the target computed for them for the Python trainer.
import fs from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { NEUTRAL_SAMPLING, sample } from '../decoding/sampler.js';
import { writeError } from '../model/disk.js';
import type { Model } from '../runtime/model.js';
import type { SequenceCache } from '../runtime/sequence-cache.js';

/** How many rows of the texts' shared start one pass reads. */
const PREFIX_ROWS = 64;
/** A token whose log-probability is this far below the best one's adds nothing to `WrittenTexts.mass`. */
const NEGLIGIBLE_NATS = 16;

export interface TextBatch {
  /** How each text begins. Each has from one to `length` tokens. */
  readonly openings: readonly (readonly number[])[];
  /** Tokens that are read before each text, and are no part of it. */
  readonly preamble: readonly number[];
  /** How many tokens each text has. An end token does not end it. */
  readonly length: number;
  /** For each text, the first position that is sampled at `temperature`. Those before it are sampled at 1. */
  readonly coolFrom: readonly number[];
  readonly temperature: number;
  readonly seed: number;
}

export interface WrittenTexts {
  readonly texts: number[][];
  /** For each token of the vocabulary, the sum of its probabilities at all the positions that were sampled. */
  readonly mass: number[];
}

/** Which texts of the last batch to save, and whether to save their keys and values too. */
export interface TraceRequest {
  readonly file: string;
  readonly first: number;
  readonly count: number;
  readonly hasCache: boolean;
}

/** Adds the probabilities of a row of logits to `mass`. `weights` is working memory of the same length. */
function addProbabilities(logits: Float32Array, temperature: number, weights: Float32Array, mass: Float64Array): void {
  let best = -Infinity;
  for (let token = 0; token < logits.length; token++) if (logits[token]! > best) best = logits[token]!;
  const floor = best - NEGLIGIBLE_NATS * temperature;
  let total = 0;
  for (let token = 0; token < logits.length; token++) {
    weights[token] = logits[token]! > floor ? Math.exp((logits[token]! - best) / temperature) : 0;
    total += weights[token]!;
  }
  const share = 1 / total;
  for (let token = 0; token < logits.length; token++) mass[token]! += weights[token]! * share;
}

/** How many tokens the openings share. Each keeps at least one of its own, whose logits start its sampling. */
function sharedLength(openings: TextBatch['openings']): number {
  return openings[0]!.findIndex((token, at) => openings.some((each) => each[at] !== token || at === each.length - 1));
}

/** Writes batches of texts, and keeps the last batch's caches. The caller releases it, which releases its model. */
export class TextWriter {
  private sequences: SequenceCache[] = [];
  private preambleLength = 0;

  constructor(private readonly model: Model) {}

  /** Writes the texts side by side, with a row for each in every pass. The same batch always gives the same texts. */
  async write({ openings, preamble, length, coolFrom, temperature, seed }: TextBatch): Promise<WrittenTexts> {
    const { vocabSize } = this.model.architecture;
    const shared = sharedLength(openings);
    const texts = openings.map((opening) => [...opening]);
    const mass = new Float64Array(vocabSize);
    const weights = new Float32Array(vocabSize);
    this.freeSequences();
    this.preambleLength = preamble.length;
    const start = [...preamble, ...texts[0]!.slice(0, shared)];
    this.sequences = await this.forksAfter(start, texts.length, preamble.length + length);
    for (let position = shared; position < length; position++) {
      const next = position + 1;
      for (const [index, tokens] of texts.entries())
        this.sequences[index]!.append([tokens[position]!], next === tokens.length && next < length ? 1 : 0);
      const logits = await this.pass(this.sequences);
      for (const [choice, tokens] of texts.entries()) {
        const [row] = logits[choice] ?? [];
        if (!row) continue;
        const sampling = { ...NEUTRAL_SAMPLING, seed, choice, temperature: next < coolFrom[choice]! ? 1 : temperature };
        tokens.push(sample(row, sampling, { tokens, promptLength: 0, path: [] }));
        addProbabilities(row, sampling.temperature, weights, mass);
      }
    }
    return { texts, mass: [...mass] };
  }

  /**
   * Saves, for each text in turn, each layer's keys and then its values, and then each of `Model.states`. Every such
   * tensor is in f32, with a row for each position. `read_trace` in native_sampler.py reads the file.
   */
  saveTrace({ file, first, count, hasCache }: TraceRequest): void {
    let descriptor: number | undefined;
    try {
      descriptor = fs.openSync(file, 'w');
      for (const sequence of this.sequences.slice(first, first + count)) {
        const rows = sequence.along();
        const cache = hasCache ? rows.keysAndValues(this.preambleLength, sequence.length) : [];
        const states = this.model.states.map((_, index) => rows.states(index, this.preambleLength, sequence.length));
        for (const tensor of [...cache, ...states]) fs.writeFileSync(descriptor, tensor);
      }
    } catch (error) {
      throw writeError(file, error);
    } finally {
      if (descriptor !== undefined) fs.closeSync(descriptor);
    }
  }

  release(): void {
    this.freeSequences();
    this.model.release();
  }

  /** Reads `start` once, and returns `count` sequences that begin with it. */
  private async forksAfter(start: readonly number[], count: number, maxLength: number): Promise<SequenceCache[]> {
    const sequence = this.model.newSequence(maxLength);
    try {
      for (let at = 0; at < start.length; at += PREFIX_ROWS)
        await this.pass([sequence.append(start.slice(at, at + PREFIX_ROWS))]);
      return Array.from({ length: count }, () => sequence.fork(start.length));
    } finally {
      sequence.free();
    }
  }

  private async pass(sequences: readonly SequenceCache[]): Promise<Float32Array[][]> {
    // A pass blocks the thread. Yielding first lets signals through, and keeps the folder's lock fresh.
    await setImmediate();
    return (await this.model.pass(sequences.map((sequence) => sequence.takeInput()))).logits;
  }

  private freeSequences(): void {
    for (const sequence of this.sequences.splice(0)) sequence.free();
  }
}
