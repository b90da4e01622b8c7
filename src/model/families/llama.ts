// Llama, and the families that differ from it in a line or two.
import type { Architecture } from './architecture.js';
import type { Config } from './config.js';
import { rotaryFrequencies } from './rotary.js';

/** `defaultHeadSize` is for a family whose heads are not hidden_size / heads wide when `head_dim` is absent. */
export function llama(config: Config, defaultHeadSize?: number): Architecture {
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
    positions: { kind: 'rotary', frequencies: rotaryFrequencies(config, headSize) },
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

/** Llama with a sliding window. A `sliding_window` of null means none, and an absent one means 4096. */
export function mistral(config: Config): Architecture {
  config.only({ layer_types: undefined });
  const unlimited = config.mentions('sliding_window') && config.get('sliding_window') === undefined;
  return { ...llama(config), window: unlimited ? Infinity : config.count('sliding_window', 4096) };
}

function refuseSlidingLayers(config: Config): void {
  config.only({ use_sliding_window: false });
  const types = config.get('layer_types');
  if (Array.isArray(types) && types.some((type) => type !== 'full_attention')) throw config.unsupported('layer_types');
}

/** Llama with a bias on the queries, keys and values. */
export function qwen2(config: Config): Architecture {
  refuseSlidingLayers(config);
  return { ...llama(config), bias: { qkv: true, out: false, mlp: false } };
}

/** Llama with an RMS norm over each query head and each key head. */
export function qwen3(config: Config): Architecture {
  refuseSlidingLayers(config);
  const base = llama(config, 128);
  const layers = base.layers.map((layer, index) => {
    const attention = `model.layers.${index}.self_attn`;
    return { ...layer, headNorms: [`${attention}.q_norm`, `${attention}.k_norm`] as const };
  });
  return { ...base, layers };
}
