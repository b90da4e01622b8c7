// A speculator as the runtime sees it, whatever its kind. It has weights and two networks: the encoder, which runs in
// the target and makes features, and the step, which runs in the drafter.

import type { ModelSource } from '../checkpoint/layout.js';
import type { Matrix } from '../weights/matrix.js';
import type { LinearWeights } from '../weights/projections.js';
import type { AttentionCache } from './attention.js';
import type { Blocks } from './blocks.js';

/** A small model's matrices and vectors, by the names that its `Blocks` use. */
export interface NamedWeights {
  readonly matrices: Record<string, LinearWeights>;
  readonly vectors: Record<string, Float32Array | undefined>;
}

/** The weights of a speculator, an early exit or an SPD track. They are converted as they are, with no calibration. */
export interface SmallModel {
  /** A hash that changes when the weights do. */
  readonly fingerprint: string;
  /** What it was made from, so that its converted weights can be listed and removed with either. */
  readonly origin?: { readonly target: ModelSource; readonly drafter: ModelSource };
  parts(): NamedWeights;
  /** Whether this matrix's inputs may have outliers, which the quickest 8-bit format cannot take. */
  meetsOutliers(matrix: string): boolean;
}

/** The matrix that gives a speculator's or an early exit's logits. */
export interface OutputHead {
  /** The token that each row of the head scores. They may be only part of the target's vocabulary. */
  readonly tokens: Int32Array;
  linear(): LinearWeights;
  /** Returns the row for any token of the target. Only a head that is made from the target's own rows has this. */
  rowOf?(token: number): { weights: Float32Array; bias: number };
}

export interface SpeculatorDesign {
  /**
   * The layers of the target whose incoming hidden states the features are made from. If there are none, the features
   * are made from the target's keys and values.
   */
  readonly states: readonly number[];
  /** How many of the latest positions' features the drafter needs. */
  readonly reach: number;
  /** The width of each tensor of features. These tensors fill the drafter's cache from its third tensor on. */
  readonly features: readonly number[];
  /** The numbers of the target's cache tensors that are copied as the last features. The encoder makes the others. */
  readonly copied: readonly number[];
  /** The drafter's attentions, of which the first is its self-attention. */
  readonly attentionCaches: readonly [AttentionCache, ...AttentionCache[]];
  /**
   * Whether a row reads the next position's token and a state: the features, or in a draft its parent's output.
   * Otherwise it reads only its own position's token.
   */
  readonly recurrent: boolean;
  /**
   * For a block drafter, how many mask rows its step adds after the root to guess later positions. It runs no nodes.
   */
  readonly masks?: number | undefined;
  readonly embedding: Matrix;
  readonly head: OutputHead;
  parts(): NamedWeights;
  /** Builds the encoder, from the target's tensors to the features. Both have a row for each position. */
  encode<Value>(blocks: Blocks<Value>, inputs: readonly Value[]): Value[];
  /** Builds the step, from each row's token embedding to the head's input for the drafting rows. */
  step<Value>(blocks: Blocks<Value>, token: Value): Value;
}

/** The names of the two networks' inputs and outputs. */
export const PORTS = {
  input: (index: number) => `input.${index}`,
  feature: (index: number) => `feature.${index}`,
  token: 'token',
  state: 'state',
  stateOut: 'state.out',
  /** The indexes of the rows whose logits are wanted. The others only add their keys and values to the cache. */
  drafting: 'drafting',
  final: 'final',
  logits: 'logits',
  cos: (attention: string) => `cos.${attention}`,
  sin: (attention: string) => `sin.${attention}`,
  mask: (attention: string) => `mask.${attention}`,
  cache: (tensor: number) => `cache.${tensor}`,
  appended: (tensor: number) => `appended.${tensor}`,
} as const;
