// WhiFlash's learned router (§3.3.2): two linear layers that predict a number from the target's features. It is small
// enough to fit here, with no Python.
import type { Uniforms } from '../noise.js';

const HIDDEN_UNITS = 16;
const EPOCHS = 12;
const LEARNING_RATE = 0.002;
const WEIGHT_DECAY = 0.02;

export interface Regressor {
  /** A row for each hidden unit, with its bias last. */
  readonly hidden: number[][];
  /** The output's weight for each hidden unit, with its bias last. */
  readonly output: number[];
}

export interface TrainingExample {
  readonly features: Float32Array;
  readonly value: number;
}

function affine(weights: readonly number[], inputs: ArrayLike<number>): number {
  let sum = weights[inputs.length]!;
  for (let i = 0; i < inputs.length; i++) sum += weights[i]! * inputs[i]!;
  return sum;
}

function descend(weights: number[], inputs: ArrayLike<number>, step: number): void {
  const kept = 1 - LEARNING_RATE * WEIGHT_DECAY;
  for (let i = 0; i < inputs.length; i++) weights[i] = kept * weights[i]! - step * inputs[i]!;
  weights[inputs.length]! -= step;
}

/** Scales the features to a Euclidean length of 4, so that one learning rate suits any width. */
function scaled(features: Float32Array): Float32Array {
  const factor = 4 / Math.sqrt(features.reduce((sum, value) => sum + value * value, 1e-12));
  return features.map((value) => value * factor);
}

const unitsOf = ({ hidden }: Regressor, inputs: Float32Array) => hidden.map((row) => Math.max(0, affine(row, inputs)));

export function predict(regressor: Regressor, features: Float32Array): number {
  return affine(regressor.output, unitsOf(regressor, scaled(features)));
}

/**
 * Fits by stochastic gradient descent on the squared error. It returns the epoch's model that does best on `heldOut`.
 */
export function fitRegressor(
  examples: readonly TrainingExample[],
  heldOut: readonly TrainingExample[],
  uniform: Uniforms,
): Regressor {
  const row = (length: number, spread: number) => Array.from({ length: length + 1 }, () => spread * (uniform() - 0.5));
  const width = examples[0]!.features.length;
  const model = { hidden: Array.from({ length: HIDDEN_UNITS }, () => row(width, 0.2)), output: row(HIDDEN_UNITS, 0.5) };
  let best = { model, error: Infinity };
  for (let epoch = 0; epoch < EPOCHS; epoch++) {
    for (const _ of examples) {
      const { features, value } = examples[Math.floor(uniform() * examples.length)]!;
      const inputs = scaled(features);
      const units = unitsOf(model, inputs);
      const step = LEARNING_RATE * (affine(model.output, units) - value);
      for (const [unit, weights] of model.hidden.entries())
        if (units[unit]! > 0) descend(weights, inputs, step * model.output[unit]!);
      descend(model.output, units, step);
    }
    const error = heldOut.reduce((sum, { features, value }) => sum + (predict(model, features) - value) ** 2, 0);
    if (error < best.error) best = { model: structuredClone(model), error };
  }
  return best.model;
}
