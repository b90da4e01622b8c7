// What the speculators that `outrider train` writes have in common. See training/outrider_train/student.py.

import type { Checkpoint } from '../checkpoint/checkpoint.js';
import type { Config } from '../families/config.js';
import { rotaryOf } from '../families/rotary.js';
import { dot, type Matrix, mapRows, pickRows, storedMatrix, times } from '../weights/matrix.js';
import type { LinearWeights } from '../weights/projections.js';
import type { AttentionShape } from './attention.js';
import type { OutputHead } from './design.js';
import type { SpeculatorTensors } from './tensors.js';

export interface SpeculatorSources {
  readonly config: Config;
  readonly tensors: SpeculatorTensors;
  readonly target: Checkpoint;
}

/** The target's embeddings, or its head. */
export function tableOf(target: Checkpoint, table: 'embedding' | 'head'): Matrix {
  const { vocabSize, hiddenSize, [table]: module } = target.architecture;
  return storedMatrix(target.tensor(`${module}.weight`, [vocabSize, hiddenSize]));
}

export function ownAttention(config: Config): AttentionShape {
  const heads = config.smallCount('num_attention_heads');
  const headSize = config.smallCount('head_dim');
  return {
    heads,
    headSize,
    kvHeads: config.divisor('num_key_value_heads', heads),
    epsilon: config.number('rms_norm_eps'),
    frequencies: rotaryOf(config, headSize).frequencies,
    window: config.count('window'),
  };
}

export function headOf(tokens: Int32Array, hiddenSize: number, rowOf: NonNullable<OutputHead['rowOf']>): OutputHead {
  const linear = () => ({
    matrix: pickRows(tokens, hiddenSize, (token) => rowOf(token).weights),
    bias: Float32Array.from(tokens, (token) => rowOf(token).bias),
  });
  return { tokens, rowOf, linear };
}

/**
 * The target's head on a reduced vocabulary. Its input is the final state, standardised and multiplied by `balance`.
 */
export function tiedHead({ tensors, target }: SpeculatorSources): OutputHead & { readonly balance: Float32Array } {
  const { hiddenSize, vocabSize } = target.architecture;
  const [centre, balance, mean, spread] = ['head.centre', 'head.balance', 'scale.final.mean', 'scale.final.spread'].map(
    (name) => tensors.vector(name, hiddenSize),
  ) as [Float32Array, Float32Array, Float32Array, Float32Array];
  const table = tableOf(target, 'head');
  const factors = spread.map((value, i) => value / balance[i]!);
  const tokens = tensors.tokens('vocabulary', vocabSize);
  const rowOf = (token: number) => {
    const row = table.read(token, 1);
    for (let i = 0; i < hiddenSize; i++) row[i]! -= centre[i]!;
    return { weights: times(row, factors), bias: dot(row, mean) };
  };
  return { ...headOf(tokens, hiddenSize, rowOf), balance };
}

/** Returns the linear map with its outputs multiplied by a tied head's `balance`. */
export function balanced({ matrix, bias }: LinearWeights, balance: Float32Array): LinearWeights {
  return {
    matrix: mapRows(matrix, (row, index) => row.set(row.map((value) => value * balance[index]!))),
    bias: bias && times(bias, balance),
  };
}
