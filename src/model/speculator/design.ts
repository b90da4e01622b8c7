// A speculator as the runtime sees it, whatever its kind: weights, a network for the target that makes features,
// and a network for the drafter.

import type { Matrix } from '../weights/matrix.js';
import type { LinearWeights } from '../weights/projections.js';
import type { AttentionCache } from './attention.js';
import type { Blocks } from './blocks.js';

export interface NamedWeights {
  readonly matrices: Record<string, LinearWeights>;
  readonly vectors: Record<string, Float32Array | undefined>;
}

/** Weights that are converted as they are, with no calibration. */
export interface SmallModel {
  /** Changes when the weights do. */
  readonly fingerprint: string;
  parts(): NamedWeights;
  /** Whether this matrix's inputs may have outliers, which the quickest 8-bit format cannot take. */
  meetsOutliers(matrix: string): boolean;
}

export interface OutputHead {
  /** The token of each row. */
  readonly tokens: Int32Array;
  linear(): LinearWeights;
  /** For a head made of the target's rows, the row of any other token. */
  rowOf?(token: number): { weights: Float32Array; bias: number };
}

export interface SpeculatorDesign {
  /** The target's hidden states that the features are made from. With none they are made from its keys and values. */
  readonly states: readonly number[];
  /** The drafter needs the features of this many of the latest positions. */
  readonly reach: number;
  /** The widths of the tensors that features come in. They fill the drafter's cache from its third tensor on. */
  readonly features: readonly number[];
  /** Of those, the last few are the target's own cache tensors of these numbers, and the rest the encoder's outputs. */
  readonly copied: readonly number[];
  /** The first is the drafter's self-attention. */
  readonly memories: readonly [AttentionCache, ...AttentionCache[]];
  /**
   * Whether a row reads the next position's token and a state: the features, or in a draft its parent's output.
   * Otherwise it reads only its own position's token.
   */
  readonly recurrent: boolean;
  /** For a block drafter: the rows that its step adds after the root, to guess the later positions. It has no nodes. */
  readonly masks?: number | undefined;
  readonly embedding: Matrix;
  readonly head: OutputHead;
  parts(): NamedWeights;
  /** From the target's tensors, a row for each position. */
  encode<Value>(blocks: Blocks<Value>, inputs: readonly Value[]): Value[];
  /** From each row's embedding, to what the head reads for the drafting rows. */
  step<Value>(blocks: Blocks<Value>, token: Value): Value;
}

/** The names of the two networks' inputs and outputs. */
export const PORTS = {
  input: (index: number) => `input.${index}`,
  feature: (index: number) => `feature.${index}`,
  token: 'token',
  state: 'state',
  stateOut: 'state.out',
  /** Which rows draft. The others only leave their keys and values. */
  drafting: 'drafting',
  final: 'final',
  logits: 'logits',
  cos: (memory: string) => `cos.${memory}`,
  sin: (memory: string) => `sin.${memory}`,
  mask: (memory: string) => `mask.${memory}`,
  cache: (tensor: number) => `cache.${tensor}`,
  appended: (tensor: number) => `appended.${tensor}`,
} as const;
