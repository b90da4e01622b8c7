// What a model family must say about a checkpoint. The engines run an `Architecture`, so a family has no arithmetic
// of its own. index.ts says how to add one.
//
// A module is named as in the checkpoint's safetensors, without ".weight" or ".bias". Give the full name: a checkpoint
// that was saved without the leading "model." or "transformer." is found too.

/** The MLP's activation. `gelu` is the exact function, and `gelu-tanh` its approximation with tanh. */
export type Activation = 'relu' | 'silu' | 'gelu' | 'gelu-tanh';

/** How a model knows a token's position. */
export type Positions =
  | {
      /** A row of a table is added to the token's embedding. */
      readonly kind: 'learned';
      /** The table's module. Its weight is [contextLength + offset, hiddenSize]. */
      readonly module: string;
      /** The table's row for position 0. It is 0 in GPT-2, and 2 in OPT. */
      readonly offset: number;
    }
  | Rotary;

/** Queries and keys are rotated, as in Llama: channel i of a head is paired with channel i + headSize / 2. */
export interface Rotary {
  readonly kind: 'rotary';
  /** The radians per position of each of the headSize / 2 pairs. `rotaryOf` reads them from a config. */
  readonly frequencies: readonly number[];
  /** What multiplies the rotated channels of queries and keys, as in YaRN. The default is 1. */
  readonly amplitude?: number;
  /** If set, only a head's first 2 × pairs channels are rotated, i with i + pairs, and the other frequencies are 0. */
  readonly pairs?: number;
  /** If true, channel 2i is paired with channel 2i + 1. */
  readonly isInterleaved?: boolean;
}

/** A mixture of experts. A router scores them for each token, and the MLP's output is a weighted sum over the best few. */
export interface Experts {
  readonly count: number;
  /** How many of them a token goes to. */
  readonly active: number;
  /** Whether the weights are a softmax over only those experts' scores. Otherwise it is over all the scores. */
  readonly normalises: boolean;
}

/** Stands for an expert's number in a module's name. A module without it stacks all the experts along a first dimension. */
export const EXPERT = '{expert}';
/** An expert's size must be a multiple of this, and the hidden size of twice this, so that each expert fills whole panels. */
export const EXPERT_SIZE_STEP = 16;

/** The names of one layer's modules. A weight's shape is given as [outputs, inputs]: see `Architecture.transposed`. */
export interface LayerModules {
  /** The norm before attention. */
  readonly attentionNorm: string;
  /**
   * The projections to queries, keys and values, in that order, or one fused module whose outputs are all the queries,
   * then all the keys, then all the values. There are heads × headSize queries, and kvHeads × headSize of each other.
   */
  readonly qkv: readonly [fused: string] | readonly [query: string, key: string, value: string];
  /** Attention's output projection, [hiddenSize, heads × headSize]. */
  readonly out: string;
  /** The norm before the MLP. */
  readonly mlpNorm: string;
  /**
   * The MLP's first projections, each [mlpSize, hiddenSize]. One module gives activation(up(x)), and two give the gated
   * activation(gate(x)) × up(x). Every layer must have the same number.
   */
  readonly up: readonly [up: string] | readonly [gate: string, up: string];
  /** The MLP's last projection, [hiddenSize, mlpSize]. */
  readonly down: string;
  /** RMS norms over each query head and each key head, before they are rotated, as in Qwen3. Each is [headSize]. */
  readonly headNorms?: readonly [query: string, key: string];
  /** RMS norms over the outputs of attention and of the MLP, before they are added to the hidden state, as in Gemma. */
  readonly postNorms?: readonly [attention: string, mlp: string];
  /** The router of a mixture, [experts, hiddenSize]. `up` and `down` are then the experts': see `EXPERT`. */
  readonly router?: string;
  /** This layer's own window, in place of the model's. */
  readonly window?: number;
  /** This layer's own frequencies and amplitude in place of the model's, or null if it rotates nothing. */
  readonly rotary?: Rotary | null;
}

/**
 * A pre-norm decoder. It embeds a token, runs these two steps for each layer, and gives head(finalNorm(x)):
 *
 *     x += out(attention(qkv(attentionNorm(x))))
 *     x += down(activation(up(mlpNorm(x))))
 *
 * Attention is causal, and its scores are divided by √headSize. The optional fields add to that. A model that
 * computes anything else needs more than a family: an engine must learn the new step.
 */
export interface Architecture {
  /** The width of the embeddings and of the hidden state. */
  readonly hiddenSize: number;
  /** The width of the MLP's activations. A gated MLP has this many in its gate, and as many again in what it gates. */
  readonly mlpSize: number;
  /** The number of query heads. */
  readonly heads: number;
  /** The number of key heads, and of value heads. It must divide `heads`, and equals it unless queries are grouped. */
  readonly kvHeads: number;
  /** The channels in one head. heads × headSize need not equal hiddenSize. */
  readonly headSize: number;
  /** The rows of the embeddings and of the head. The tokenizer may have fewer tokens. */
  readonly vocabSize: number;
  /** The most positions in a sequence. */
  readonly contextLength: number;
  /** How many positions a token attends to, its own included. It is Infinity with no sliding window. */
  readonly window: number;
  /** The kind of every norm but `headNorms`. A layer norm must have a weight and a bias, and an RMS norm a weight. */
  readonly norm: 'layer' | 'rms';
  /** What every norm adds to the variance or the mean square. */
  readonly epsilon: number;
  /** The MLP's activation. `Config.activation` reads it from its name in a config. */
  readonly activation: Activation;
  /** Learned or rotary positions. */
  readonly positions: Positions;
  /** Which of the layers' projections have a bias. `mlp` covers `up` and `down`. The head never has one. */
  readonly bias: { readonly qkv: boolean; readonly out: boolean; readonly mlp: boolean };
  /** True if the layers' weights are [inputs, outputs], as in GPT-2's Conv1D. False for PyTorch's Linear. */
  readonly transposed: boolean;
  /** The module of the token embeddings, [vocabSize, hiddenSize]. */
  readonly embedding: string;
  /** The modules of each layer, in order. */
  readonly layers: readonly LayerModules[];
  /** The module of the norm before the head. */
  readonly finalNorm: string;
  /** The module of the output head, [vocabSize, hiddenSize]. Name `embedding` again if the two are tied. */
  readonly head: string;
  /** If true, a lone `up` module is a gate's rows and then those that it gates. */
  readonly fusesGate?: boolean;
  /** What is added to each stored gain of a norm. It is 1 in Gemma, and by default 0. */
  readonly gainOffset?: number;
  /** Constant factors: of the embeddings, of attention's scores in place of 1 / √headSize, of each block's output, and of the logits. */
  readonly scales?: { readonly [Part in 'embedding' | 'scores' | 'updates' | 'logits']?: number };
  /** Set if every layer's MLP is a mixture. `mlpSize` is then that of one expert. */
  readonly experts?: Experts;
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

export const isGated = ({ layers, fusesGate = false }: Architecture): boolean =>
  fusesGate || layers[0]!.up.length === 2;

export const windowIn = (model: Architecture, layer: number): number => model.layers[layer]!.window ?? model.window;

/** A layer's rotary positions, if it has any. */
export function rotaryIn({ positions, layers }: Architecture, layer: number): Rotary | undefined {
  const { rotary = positions } = layers[layer]!;
  return rotary?.kind === 'rotary' ? rotary : undefined;
}

/** The names of all of a model's modules. */
export function modulesOf({ embedding, positions, layers, finalNorm, head }: Architecture): string[] {
  const ofLayer = ({ attentionNorm, qkv, out, mlpNorm, up, down, headNorms, postNorms, router }: LayerModules) =>
    [attentionNorm, qkv, out, mlpNorm, up, down, headNorms ?? [], postNorms ?? [], router ?? []].flat();
  return [
    embedding,
    ...(positions.kind === 'learned' ? [positions.module] : []),
    ...layers.flatMap(ofLayer),
    finalNorm,
    head,
  ];
}

/** Names a step of the model that only the native engine has, if there is one. */
export function nativeOnlyStep({ experts, layers }: Architecture): string | undefined {
  if (experts) return 'a mixture of experts';
  if (layers.some(({ postNorms }) => postNorms)) return 'norms after its blocks';
  if (layers.some(({ window }) => window !== undefined)) return 'a sliding window on only some layers';
  return layers.some(({ rotary }) => rotary !== undefined) ? 'rotary positions that differ between layers' : undefined;
}

/**
 * Roughly how many parameters a model has or, of a mixture, how many are `active` for one token. Norms, biases and learned
 * positions are left out.
 */
export function parametersOf(model: Architecture, which: 'count' | 'active' = 'count'): number {
  const { hiddenSize, mlpSize, heads, headSize, vocabSize, layers, head, embedding, experts } = model;
  const attention = 2 * (heads * headSize + kvWidth(model));
  const mlp = (isGated(model) ? 3 : 2) * mlpSize * (experts?.[which] ?? 1);
  return hiddenSize * (layers.length * (attention + mlp) + vocabSize * (head === embedding ? 1 : 2));
}
