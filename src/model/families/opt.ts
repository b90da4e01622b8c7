import type { Architecture } from './architecture.js';
import type { Config } from './config.js';

/** OPT. It refuses the sizes that normalise after each block or project their embeddings, such as OPT-350m. */
export function opt(config: Config): Architecture {
  const hiddenSize = config.count('hidden_size');
  config.only({
    do_layer_norm_before: true,
    word_embed_proj_dim: hiddenSize,
    _remove_final_layer_norm: false,
    layer_norm_elementwise_affine: true,
  });
  const heads = config.divisor('num_attention_heads', hiddenSize);
  const bias = config.flag('enable_bias', true);
  return {
    hiddenSize,
    mlpSize: config.count('ffn_dim'),
    heads,
    kvHeads: heads,
    headSize: hiddenSize / heads,
    vocabSize: config.count('vocab_size'),
    contextLength: config.count('max_position_embeddings', 2048),
    window: Infinity,
    norm: 'layer',
    epsilon: 1e-5,
    activation: config.activation('activation_function', 'relu'),
    positions: { kind: 'learned', module: 'model.decoder.embed_positions', offset: 2 },
    bias: { qkv: bias, out: bias, mlp: bias },
    transposed: false,
    embedding: 'model.decoder.embed_tokens',
    layers: Array.from({ length: config.smallCount('num_hidden_layers') }, (_, index) => {
      const layer = `model.decoder.layers.${index}`;
      return {
        attentionNorm: `${layer}.self_attn_layer_norm`,
        qkv: [`${layer}.self_attn.q_proj`, `${layer}.self_attn.k_proj`, `${layer}.self_attn.v_proj`],
        out: `${layer}.self_attn.out_proj`,
        mlpNorm: `${layer}.final_layer_norm`,
        up: [`${layer}.fc1`],
        down: `${layer}.fc2`,
      };
    }),
    finalNorm: 'model.decoder.final_layer_norm',
    head: config.flag('tie_word_embeddings', true) ? 'model.decoder.embed_tokens' : 'lm_head',
  };
}
