import type { Architecture } from './architecture.js';
import type { Config } from './config.js';

/** GPT-2: learned positions, layer norm, and a fused QKV projection, with matrices stored as Conv1D. */
export function gpt2(config: Config): Architecture {
  config.only({ scale_attn_weights: true, scale_attn_by_inverse_layer_idx: false, add_cross_attention: false });
  const hiddenSize = config.count('n_embd', 768);
  const heads = config.divisor('n_head', hiddenSize, 12);
  return {
    hiddenSize,
    mlpSize: config.count('n_inner', 4 * hiddenSize),
    heads,
    kvHeads: heads,
    headSize: hiddenSize / heads,
    vocabSize: config.count('vocab_size', 50257),
    contextLength: config.count('n_positions', 1024),
    window: Infinity,
    norm: 'layer',
    epsilon: config.number('layer_norm_epsilon', 1e-5),
    activation: config.activation('activation_function', 'gelu_new'),
    positions: { kind: 'learned', module: 'transformer.wpe', offset: 0 },
    bias: { qkv: true, out: true, mlp: true },
    transposed: true,
    embedding: 'transformer.wte',
    layers: Array.from({ length: config.smallCount('n_layer', 12) }, (_, index) => {
      const layer = `transformer.h.${index}`;
      return {
        attentionNorm: `${layer}.ln_1`,
        qkv: [`${layer}.attn.c_attn`],
        out: `${layer}.attn.c_proj`,
        mlpNorm: `${layer}.ln_2`,
        up: [`${layer}.mlp.c_fc`],
        down: `${layer}.mlp.c_proj`,
      };
    }),
    finalNorm: 'transformer.ln_f',
    head: config.flag('tie_word_embeddings', true) ? 'transformer.wte' : 'lm_head',
  };
}
