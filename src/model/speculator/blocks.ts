// The pieces that speculators and the early exit are described in. A pass is for one sequence, and a value is rows by
// channels. Each engine has its own kind of value: ONNX Runtime's names a graph's node, and the native one holds numbers.

import type { Activation, Heads } from '../families/architecture.js';
import type { Manifest } from '../weights/weight-file.js';
import type { AttentionCache } from './attention.js';

export abstract class Blocks<Value> {
  constructor(protected readonly manifest: Manifest) {}

  /** Whether the weights have a matrix or a norm of this name. */
  has(name: string): boolean {
    return name in this.manifest.matrices || `${name}.gain` in this.manifest.tensors;
  }

  /** `x` plus the MLP of its norm: NAME.up with the norm of that name, then NAME.down. */
  mlp(name: string, x: Value, epsilon: number, activation: Activation = 'silu', kind?: 'rms' | 'layer'): Value {
    const { matrices } = this.manifest;
    const up = this.linear(`${name}.up`, this.norm(`${name}.up`, x, epsilon, kind));
    const gated = matrices[`${name}.up`]!.rows > matrices[`${name}.down`]!.columns;
    return this.add(x, this.linear(`${name}.down`, this.activate(activation, up, gated)));
  }

  abstract input(port: string): Value;
  abstract output(port: string, x: Value): void;
  /** A stored vector, cut into rows of this width. */
  abstract stored(name: string, width: number): Value;

  abstract linear(name: string, x: Value): Value;
  abstract add(...values: Value[]): Value;
  /** Multiplies by the vector NAME.gain, and adds NAME.offset. */
  abstract standardise(name: string, x: Value): Value;
  /** With the vectors NAME.gain and, if there is one, NAME.offset. It is RMS norm by default. */
  abstract norm(name: string, x: Value, epsilon: number, kind?: 'rms' | 'layer'): Value;
  abstract clip(x: Value, limit: number): Value;
  /** If `gated`, each row is a gate and then what it gates. */
  abstract activate(activation: Activation, x: Value, gated?: boolean): Value;

  /** Side by side. */
  abstract join(values: readonly Value[]): Value;
  abstract split(x: Value, widths: readonly number[]): Value[];
  /** The rows of `x`, and then those of `below`. */
  abstract stack(x: Value, below: Value): Value;
  abstract lastRow(x: Value): Value;
  /** The same numbers, cut into rows of another width. */
  abstract reshape(x: Value, width: number): Value;
  /** Keeps the rows that draft. */
  abstract drafting(x: Value): Value;

  /** Turns each of a row's `heads` heads by its position, if the memory has rotary positions. */
  abstract rotate(memory: AttentionCache, x: Value, heads: number): Value;
  /** Adds the rows' keys and values to the memory, attends, and projects with NAME.out. The result is for the drafting rows. */
  abstract selfAttention(memory: AttentionCache, qkv: Value): Value;
  /** Attends to all of a memory that the features have filled, and projects with NAME.out. */
  abstract crossAttention(memory: AttentionCache, query: Value): Value;
  /** Each run of `size` rows attends to all of itself. Every query head has a key head of its own. */
  abstract groupAttention(shape: Heads, qkv: Value, size: number): Value;
}

/** A small network. It reads its inputs from the blocks, and gives them its outputs. */
export type NetworkDefinition = <Value>(blocks: Blocks<Value>) => void;
