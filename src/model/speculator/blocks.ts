// The operations that speculators and the early exit are written in, so that one definition runs on both engines. A
// pass is for one sequence, and a value is a matrix of rows by channels. Each engine has its own type of value: ONNX
// Runtime's names a node of a graph, and the native engine's holds numbers.

import type { Activation, Heads } from '../families/architecture.js';
import type { Manifest } from '../weights/weight-file.js';
import type { AttentionCache } from './attention.js';

export abstract class Blocks<Value> {
  constructor(protected readonly manifest: Manifest) {}

  /** Whether the weights have a matrix or a norm of this name. */
  has(name: string): boolean {
    return name in this.manifest.matrices || `${name}.gain` in this.manifest.tensors;
  }

  /** Returns `x` plus an MLP of it. The MLP is the norm NAME.up, the matrix NAME.up, the activation and NAME.down. */
  mlp(name: string, x: Value, epsilon: number, activation: Activation = 'silu', kind?: 'rms' | 'layer'): Value {
    const { matrices } = this.manifest;
    const up = this.linear(`${name}.up`, this.norm(`${name}.up`, x, epsilon, kind));
    const gated = matrices[`${name}.up`]!.rows > matrices[`${name}.down`]!.columns;
    return this.add(x, this.linear(`${name}.down`, this.activate(activation, up, gated)));
  }

  abstract input(port: string): Value;
  abstract output(port: string, x: Value): void;
  /** Returns a stored vector, cut into rows of this width. */
  abstract stored(name: string, width: number): Value;

  abstract linear(name: string, x: Value): Value;
  abstract add(...values: Value[]): Value;
  /** Multiplies by the vector NAME.gain, and adds NAME.offset. */
  abstract standardise(name: string, x: Value): Value;
  /** Normalises each row, with the vectors NAME.gain and, if there is one, NAME.offset. The default is RMS norm. */
  abstract norm(name: string, x: Value, epsilon: number, kind?: 'rms' | 'layer'): Value;
  abstract clip(x: Value, limit: number): Value;
  /** Applies an activation. If `gated`, the first half of each row is activated and multiplied by the second half. */
  abstract activate(activation: Activation, x: Value, gated?: boolean): Value;

  /** Concatenates values side by side, so that their widths add up. */
  abstract join(values: readonly Value[]): Value;
  abstract split(x: Value, widths: readonly number[]): Value[];
  /** Returns the rows of `x`, and then those of `below`. */
  abstract stack(x: Value, below: Value): Value;
  abstract lastRow(x: Value): Value;
  /** Returns the same numbers, cut into rows of another width. */
  abstract reshape(x: Value, width: number): Value;
  /**
   * Keeps only the drafting rows, whose logits are wanted. A pass's other rows just add their keys and values to the
   * cache.
   */
  abstract drafting(x: Value): Value;

  /** Rotates the first `heads` heads of each row by the row's position, if the attention has rotary positions. */
  abstract rotate(attentionCache: AttentionCache, x: Value, heads: number): Value;
  /**
   * Adds the rows' keys and values to the cache, attends, and projects with NAME.out. The result has only the drafting
   * rows.
   */
  abstract selfAttention(attentionCache: AttentionCache, qkv: Value): Value;
  /** Attends to all of a cache that the target's features have filled, and projects with NAME.out. */
  abstract crossAttention(attentionCache: AttentionCache, query: Value): Value;
  /** Attends within each run of `size` rows, with no mask. Every query head has a key head of its own. */
  abstract groupAttention(shape: Heads, qkv: Value, size: number): Value;
}

/** Defines a small network. It reads its inputs with `blocks.input`, and gives its results to `blocks.output`. */
export type NetworkDefinition = <Value>(blocks: Blocks<Value>) => void;
