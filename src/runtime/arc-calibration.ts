// ARC-Decode's calibration (Algorithm 1). The model writes texts, and at each position a few of its likeliest tokens
// are put in place of the first, to measure how far each shifts the next step. The shift is over the whole vocabulary.
import fs from 'node:fs';
import { ARC_THRESHOLD } from '../decoding/acceptance/arc.js';
import { draw } from '../decoding/acceptance/draws.js';
import {
  type BoundCoverage,
  coverageOf,
  type Fit,
  fitConstants,
  fitToAccepted,
  ShiftBound,
  type ShiftConstants,
  type Substitution,
  whitenedDistance,
} from '../decoding/acceptance/shift-bound.js';
import { jsDivergence } from '../decoding/logprobs.js';
import { uniforms } from '../decoding/noise.js';
import { rankLogits } from '../decoding/ranking.js';
import { NEUTRAL_SAMPLING, sample } from '../decoding/sampler.js';
import { ROOT } from '../decoding/token-tree.js';
import {
  CALIBRATION_TOKENS,
  type CalibrationSpec,
  needsCalibrating,
  readCalibration,
  writeCalibration,
} from '../model/arc/calibration-file.js';
import type { Checkpoint } from '../model/checkpoint/checkpoint.js';
import type { Reporter } from '../model/settings.js';
import { tableOf } from '../model/speculator/own.js';
import { plainOpenings } from '../model/text/openings.js';
import { reportRebuild } from '../model/weights/store.js';
import type { Model } from './model.js';
import type { SequenceCache } from './sequence-cache.js';

const TEMPERATURE = 0.7;
/**
 * At each position, SUBSTITUTES tokens are drawn from those after the first among the AMONG likeliest. Few of those
 * would be accepted, so the two that are nearest to the first, in logit and in embedding, are measured as well.
 */
const SUBSTITUTES = 3;
const AMONG = 10;
/** One text in this many is held out of the fit, to check the bound on. */
const HELD_OUT = 4;
const WHITENING_ROWS = 4096;

export interface Calibrated {
  readonly constants: ShiftConstants;
  readonly pairs: number;
  /** How many pairs were held out of the fit. There are none if there were too few texts. */
  readonly heldOut: number;
  /** How each fit does on the held-out pairs, at the default threshold. */
  readonly coverage: Record<Fit, BoundCoverage>;
}

export interface CalibrationSettings {
  /** The model writes `maxTokens` tokens after each prompt. */
  readonly prompts?: readonly (readonly number[])[];
  readonly maxTokens?: number;
  readonly fit?: Fit;
}

interface MeasuredPair extends Substitution {
  /** Whether the token was drawn at random. The paper's fit uses only such pairs. */
  readonly drawn: boolean;
}

function embeddingsOf(checkpoint: Checkpoint): (token: number) => Float32Array {
  const table = tableOf(checkpoint, 'embedding');
  return (token) => table.read(token, 1);
}

function whiteningOf(checkpoint: Checkpoint): number[] {
  const { vocabSize, hiddenSize } = checkpoint.architecture;
  const count = Math.min(vocabSize, WHITENING_ROWS);
  const embeddingOf = embeddingsOf(checkpoint);
  const rows = Array.from({ length: count }, (_, row) => embeddingOf(Math.floor((row * vocabSize) / count)));
  return Array.from({ length: hiddenSize }, (_, channel) => {
    const mean = rows.reduce((sum, row) => sum + row[channel]!, 0) / count;
    const variance = rows.reduce((sum, row) => sum + (row[channel]! - mean) ** 2, 0) / count;
    return variance > 0 ? Number((variance ** -0.5).toPrecision(6)) : 0;
  });
}

/**
 * Returns the logits that would follow each of these tokens, if it came next. The tokens stay in the cache as its tree.
 */
export async function logitsAfter(
  model: Model,
  cache: SequenceCache,
  tokens: readonly number[],
): Promise<Float32Array[]> {
  cache.dense = true;
  for (const token of tokens) cache.branch(ROOT, token);
  return (await model.pass([cache.takeInput()])).logits[0]!;
}

async function substitutionsIn(
  model: Model,
  prompt: readonly number[],
  { count, seed }: { count: number; seed: number },
  distance: (a: number, b: number) => number,
): Promise<MeasuredPair[]> {
  const tokens = [...prompt];
  const sampling = { ...NEUTRAL_SAMPLING, temperature: TEMPERATURE, seed };
  const cache = model.newSequence();
  const uniform = uniforms(sampling, 0, 'draft');
  const pairs: MeasuredPair[] = [];
  let logits = (await model.pass([cache.append(tokens, 1).takeInput()])).logits[0]![0]!;
  while (tokens.length < Math.min(prompt.length + count, model.architecture.contextLength)) {
    const [likeliest, ...rest] = rankLogits(logits, AMONG).tokens as [number, ...number[]];
    const drawn = draw(
      rest.map(() => 1),
      SUBSTITUTES,
      false,
      uniform,
    ).map((index) => rest[index]!);
    const distances = new Map(rest.map((token) => [token, distance(token, likeliest)]));
    const nearest = rest.toSorted((a, b) => distances.get(a)! - distances.get(b)!);
    const others = [...new Set([...drawn, ...rest.slice(0, 1), ...nearest.slice(0, 1)])];
    const next = sample(logits, sampling, { tokens, promptLength: prompt.length, path: [] });
    const run = [...new Set([likeliest, ...others, next])];
    const rows = await logitsAfter(model, cache, run);
    for (const [index, other] of others.entries()) {
      const shift = jsDivergence(rows[0]!, rows[index + 1]!);
      const margin = logits[likeliest]! - logits[other]!;
      pairs.push({ shift, distance: distances.get(other)!, margin, drawn: drawn.includes(other) });
    }
    cache.keep([next]);
    tokens.push(next);
    logits = rows[run.indexOf(next)]!;
  }
  cache.free();
  return pairs;
}

/** Has the model write a text after each prompt, fits the constants, and writes them to `file`. */
export async function calibrate(
  file: string,
  { model, checkpoint }: { model: Model; checkpoint: Checkpoint },
  settings: CalibrationSettings = {},
): Promise<Calibrated> {
  const {
    prompts = plainOpenings(model.architecture),
    maxTokens: count = CALIBRATION_TOKENS,
    fit = 'accepted',
  } = settings;
  const whitening = whiteningOf(checkpoint);
  const embeddingOf = embeddingsOf(checkpoint);
  const distance = (a: number, b: number) => whitenedDistance(embeddingOf(a), embeddingOf(b), whitening);
  const fitted: MeasuredPair[] = [];
  const heldOut: MeasuredPair[] = [];
  for (const [seed, prompt] of prompts.entries()) {
    const pairs = await substitutionsIn(model, prompt, { count, seed }, distance);
    (seed % HELD_OUT === HELD_OUT - 1 ? heldOut : fitted).push(...pairs);
  }
  const all = fitConstants(
    fitted.filter(({ drawn }) => drawn),
    whitening,
  );
  const accepted = fitToAccepted(all, fitted, ARC_THRESHOLD);
  const coverage = {
    accepted: coverageOf(accepted, heldOut, ARC_THRESHOLD),
    all: coverageOf(all, heldOut, ARC_THRESHOLD),
  };
  const constants = { accepted, all }[fit];
  const record = { pairs: fitted.length, heldOut: heldOut.length, coverage };
  writeCalibration(file, checkpoint, { ...constants, fit }, { prompts: prompts.length, ...record });
  return { constants, ...record };
}

export async function loadShiftBound(
  spec: CalibrationSpec,
  model: Model,
  checkpoint: Checkpoint,
  reporter: Reporter,
): Promise<ShiftBound> {
  if (needsCalibrating(spec)) {
    if (fs.existsSync(spec.file)) reportRebuild(`${spec.file} is damaged`, reporter);
    reporter.info(`Calibrating ARC-Decode for ${checkpoint.source.name}…`);
    await calibrate(spec.file, { model, checkpoint });
  }
  const calibration = readCalibration(spec.file, checkpoint);
  if (calibration.fit === undefined) {
    const problem = 'is of an older release, whose bound seldom holds for the tokens that arc accepts';
    reporter.info(`The calibration ${spec.file} ${problem}. Run outrider calibrate to fit it to those.`);
  }
  return new ShiftBound(calibration, embeddingsOf(checkpoint));
}
