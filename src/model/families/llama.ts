// Llama, and the families that differ from it in a line or two.
import type { Architecture } from './architecture.js';
import type { Config } from './config.js';
import { type RotaryDefaults, rotaryOf } from './rotary.js';

/** `defaultHeadSize` is for a family whose heads are not hidden_size / heads wide when `head_dim` is absent. */
export function llama(config: Config, defaultHeadSize?: number, rotary?: RotaryDefaults): Architecture {
  const hiddenSize = config.count('hidden_size');
  const heads = config.smallCount('num_attention_heads');
  const headSize = config.smallCount('head_dim', defaultHeadSize ?? hiddenSize / heads);
  const attentionBias = config.flag('attention_bias', false);
  return {
    hiddenSize,
    mlpSize: config.count('intermediate_size'),
    heads,
    kvHeads: config.divisor('num_key_value_heads', heads, heads),
    headSize,
    vocabSize: config.count('vocab_size'),
    contextLength: config.count('max_position_embeddings'),
    window: Infinity,
    norm: 'rms',
    epsilon: config.number('rms_norm_eps', 1e-6),
    activation: config.activation('hidden_act', 'silu'),
    positions: rotaryOf(config, headSize, rotary),
    bias: { qkv: attentionBias, out: attentionBias, mlp: config.flag('mlp_bias', false) },
    transposed: false,
    embedding: 'model.embed_tokens',
    layers: Array.from({ length: config.smallCount('num_hidden_layers') }, (_, index) => {
      const layer = `model.layers.${index}`;
      return {
        attentionNorm: `${layer}.input_layernorm`,
        qkv: [`${layer}.self_attn.q_proj`, `${layer}.self_attn.k_proj`, `${layer}.self_attn.v_proj`],
        out: `${layer}.self_attn.o_proj`,
        mlpNorm: `${layer}.post_attention_layernorm`,
        up: [`${layer}.mlp.gate_proj`, `${layer}.mlp.up_proj`],
        down: `${layer}.mlp.down_proj`,
      };
    }),
    finalNorm: 'model.norm',
    head: config.flag('tie_word_embeddings', false) ? 'model.embed_tokens' : 'lm_head',
  };
}

/** Gives a window to the layers that `layer_types` calls sliding. Without that field, `slides` says which those are. */
export function withSlidingLayers(
  model: Architecture,
  config: Config,
  slides: (layer: number) => boolean,
): Architecture {
  const types = config.list('layer_types', model.layers.length);
  if (types?.some((type) => type !== 'full_attention' && type !== 'sliding_attention'))
    throw config.unsupported('layer_types');
  const isSliding = (index: number) => (types ? types[index] === 'sliding_attention' : slides(index));
  // A `sliding_window` of null means none, and an absent one means 4096.
  const isUnlimited = config.mentions('sliding_window') && config.get('sliding_window') === undefined;
  if (isUnlimited || !model.layers.some((_, index) => isSliding(index))) return model;
  const window = config.count('sliding_window', 4096);
  if (model.layers.every((_, index) => isSliding(index))) return { ...model, window };
  return { ...model, layers: model.layers.map((layer, index) => (isSliding(index) ? { ...layer, window } : layer)) };
}

/** Adds an RMS norm over each query head and each key head. */
export function withHeadNorms(model: Architecture): Architecture {
  const layers = model.layers.map((layer, index) => {
    const attention = `model.layers.${index}.self_attn`;
    return { ...layer, headNorms: [`${attention}.q_norm`, `${attention}.k_norm`] as const };
  });
  return { ...model, layers };
}

/** Llama with a sliding window. */
export function mistral(config: Config): Architecture {
  return withSlidingLayers(llama(config), config, () => true);
}

/** In Qwen, a window is for the layers from `max_window_layers` on, and only if it is switched on. */
function withQwenWindows(model: Architecture, config: Config): Architecture {
  if (!config.flag('use_sliding_window', false)) return model;
  const first = config.get('max_window_layers') === 0 ? 0 : config.count('max_window_layers', 28);
  return withSlidingLayers(model, config, (layer) => layer >= first);
}

/** Llama with a bias on the queries, keys and values. */
export function qwen2(config: Config): Architecture {
  return withQwenWindows({ ...llama(config), bias: { qkv: true, out: false, mlp: false } }, config);
}

/** Llama with norms over its heads. */
export function qwen3(config: Config): Architecture {
  return withQwenWindows(withHeadNorms(llama(config, 128)), config);
}

/** Llama with four constant factors. */
export function granite(config: Config): Architecture {
  const scales = {
    embedding: config.number('embedding_multiplier', 1),
    scores: config.number('attention_multiplier', 1),
    updates: config.number('residual_multiplier', 1),
    logits: 1 / config.number('logits_scaling', 1),
  };
  return { ...llama(config), scales };
}

/** Llama with no positions in every fourth layer. Despite its name, `no_rope_layers` has 1 for a layer that has them. */
export function smollm3(given: Config): Architecture {
  const config = given.withDefaults({ num_key_value_heads: 4, tie_word_embeddings: true, sliding_window: null });
  const base = llama(config, undefined, { theta: 2_000_000 });
  const listed = config.list('no_rope_layers', base.layers.length);
  const rotates = (index: number) =>
    Boolean(listed ? listed[index] : (index + 1) % config.count('no_rope_layer_interval', 4));
  const model = {
    ...base,
    layers: base.layers.map((layer, index) => (rotates(index) ? layer : { ...layer, rotary: null })),
  };
  return config.flag('use_sliding_window', false)
    ? withSlidingLayers(model, config, (layer) => !rotates(layer))
    : model;
}
