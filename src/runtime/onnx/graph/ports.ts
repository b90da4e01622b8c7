// What a graph and the code that feeds it agree on.
import type { Device } from '../../../model/device.js';

/** The choices that shape a graph, besides its weights. */
export interface GraphShape {
  /** The most sequences in one pass. */
  readonly sequences: number;
  /** Whether a token's logits must have the same bits in any pass. See ../exactness.ts. */
  readonly exact: boolean;
  /** Whether every projection's input is an output too. */
  readonly taps: boolean;
  /** The hidden states to keep beside the cache, by the layer that each comes before. The last comes before the head. */
  readonly states: readonly number[];
  readonly device: Device;
}

/** The names of a graph's inputs and outputs. `lane` is a sequence's place in the pass. */
export const PORTS = {
  /** The hidden state is the sum of these two, which the next norm adds as it goes. */
  residual: 'residual',
  update: 'update',
  residualOut: 'residual.out',
  updateOut: 'update.out',
  /** The pieces of the QKV projection in the order that attention takes them, and how many go to each part. */
  pieces: 'pieces',
  partSizes: 'part_sizes',
  /** For each piece. */
  cos: 'cos',
  sin: 'sin',
  /** The rows of attention's output that go on. */
  attended: 'attended',
  /** In a portable graph: the pool's rows that each lane sees, and those that the next pool keeps. */
  slots: 'slots',
  kept: 'kept',
  logitRows: 'logit_rows',
  logits: 'logits',
  active: (lane: number) => `active.${lane}`,
  mask: (lane: number) => `mask.${lane}`,
  /** A lane's cache: tensor 2l holds layer l's keys, and the next its values. */
  cache: (lane: number, tensor: number) => `cache.${lane}.${tensor}`,
  appended: (lane: number, tensor: number) => `appended.${lane}.${tensor}`,
  state: (layer: number) => `state.${layer}`,
  tap: (projection: string) => `tap.${projection}`,
} as const;
