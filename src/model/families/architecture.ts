export type Activation = 'relu' | 'silu' | 'gelu' | 'gelu-tanh';

export type Positions =
  | { readonly kind: 'learned'; readonly module: string; readonly offset: number }
  | { readonly kind: 'rotary'; readonly frequencies: readonly number[] };

/** The checkpoint's names for one layer's modules, without ".weight" or ".bias". */
export interface LayerModules {
  readonly attentionNorm: string;
  /** One fused module, or one each. */
  readonly qkv: readonly [string] | readonly [string, string, string];
  readonly out: string;
  readonly mlpNorm: string;
  /** One module, or a gate and what it gates. */
  readonly up: readonly [string] | readonly [string, string];
  readonly down: string;
  /** RMS norms over each query head and each key head. */
  readonly headNorms?: readonly [string, string];
}

/** A pre-norm decoder, described over the blocks that both engines have. */
export interface Architecture {
  readonly hiddenSize: number;
  readonly mlpSize: number;
  readonly heads: number;
  readonly kvHeads: number;
  readonly headSize: number;
  readonly vocabSize: number;
  readonly contextLength: number;
  /** A token attends to this many positions, its own included. */
  readonly window: number;
  readonly norm: 'layer' | 'rms';
  readonly epsilon: number;
  readonly activation: Activation;
  readonly positions: Positions;
  readonly bias: { readonly qkv: boolean; readonly out: boolean; readonly mlp: boolean };
  /** Whether the layers' matrices are stored inputs by outputs. */
  readonly transposed: boolean;
  readonly embedding: string;
  readonly layers: readonly LayerModules[];
  readonly finalNorm: string;
  readonly head: string;
}

/** The fields of an architecture that shape its attention. */
export type Heads = Pick<Architecture, 'heads' | 'kvHeads' | 'headSize' | 'epsilon'>;

/** How many values one token adds to one layer's keys. It adds as many to the layer's values. */
export function kvWidth({ kvHeads, headSize }: Pick<Architecture, 'kvHeads' | 'headSize'>): number {
  return kvHeads * headSize;
}

/** How many query heads share each key head. */
export function groupSize({ heads, kvHeads }: Architecture): number {
  return heads / kvHeads;
}
