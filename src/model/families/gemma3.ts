import { isJsonObject } from '../files.js';
import type { Architecture } from './architecture.js';
import type { Config } from './config.js';
import { llama, withHeadNorms, withSlidingLayers } from './llama.js';
import { rotaryOf } from './rotary.js';

const DEFAULTS = { num_key_value_heads: 4, max_position_embeddings: 131_072, tie_word_embeddings: true };

/**
 * Gemma 3's text models. Each block has a norm after it as well as before. Five layers in six have a sliding window, and
 * rotary frequencies of their own.
 */
export function gemma3(given: Config): Architecture {
  const config = given.withDefaults(DEFAULTS);
  config.only({
    final_logit_softcapping: undefined,
    attn_logit_softcapping: undefined,
    use_bidirectional_attention: false,
  });
  const parameters = config.get('rope_parameters');
  const byType = isJsonObject(parameters) ? parameters : {};
  const base = withHeadNorms(llama(config.with({ rope_parameters: byType.full_attention }), 256, { theta: 1_000_000 }));
  const localFields = {
    rope_parameters: byType.sliding_attention,
    rope_scaling: null,
    rope_theta: config.get('rope_local_base_freq'),
  };
  const local = rotaryOf(config.with(localFields), base.headSize);
  const model = withSlidingLayers(
    base,
    config,
    (layer) => (layer + 1) % config.count('sliding_window_pattern', 6) !== 0,
  );
  const layers = model.layers.map((layer, index) => {
    const prefix = `model.layers.${index}`;
    return {
      ...layer,
      mlpNorm: `${prefix}.pre_feedforward_layernorm`,
      postNorms: [`${prefix}.post_attention_layernorm`, `${prefix}.post_feedforward_layernorm`] as const,
      ...((layer.window ?? model.window) < Infinity && { rotary: local }),
    };
  });
  return {
    ...model,
    layers,
    activation: config.activation('hidden_activation', 'gelu_pytorch_tanh'),
    gainOffset: 1,
    scales: {
      embedding: Math.sqrt(base.hiddenSize),
      scores: 1 / Math.sqrt(config.number('query_pre_attn_scalar', 256)),
    },
  };
}
