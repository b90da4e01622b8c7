// Writes the config.json that transformers would have for the model in a GGUF file.
import { OutriderError } from '../../errors.js';
import type { StoredTensor } from '../checkpoint/stored-tensor.js';
import { type Json, showValue } from '../files.js';

/** Our families, by the file's `general.architecture`. Mistral and Mixtral are both `llama` there. */
const FAMILIES = new Map<unknown, string>(
  Object.entries({
    gemma3: 'gemma3_text',
    gpt2: 'gpt2',
    granite: 'granite',
    granitemoe: 'granitemoe',
    llama: 'llama',
    phi3: 'phi3',
    qwen2: 'qwen2',
    qwen3: 'qwen3',
    qwen3moe: 'qwen3_moe',
    smollm3: 'smollm3',
  }),
);

/** The config's fields that are one of the file's own, by that one's name after the architecture's. */
const FIELDS = {
  hidden_size: 'embedding_length',
  intermediate_size: 'feed_forward_length',
  moe_intermediate_size: 'expert_feed_forward_length',
  num_hidden_layers: 'block_count',
  num_attention_heads: 'attention.head_count',
  num_key_value_heads: 'attention.head_count_kv',
  max_position_embeddings: 'context_length',
  rms_norm_eps: 'attention.layer_norm_rms_epsilon',
  rope_theta: 'rope.freq_base',
  rope_local_base_freq: 'rope.freq_base_swa',
  original_max_position_embeddings: 'rope.scaling.original_context_length',
  num_local_experts: 'expert_count',
  num_experts_per_tok: 'expert_used_count',
  embedding_multiplier: 'embedding_scale',
  attention_multiplier: 'attention.scale',
  residual_multiplier: 'residual_scale',
  logits_scaling: 'logit_scale',
  final_logit_softcapping: 'final_logit_softcapping',
};
const GPT2_FIELDS = {
  n_embd: 'embedding_length',
  n_inner: 'feed_forward_length',
  n_layer: 'block_count',
  n_head: 'attention.head_count',
  n_positions: 'context_length',
  layer_norm_epsilon: 'attention.layer_norm_epsilon',
};
const YARN_FIELDS = {
  factor: 'rope.scaling.factor',
  attention_factor: 'rope.scaling.yarn_attn_factor',
  beta_fast: 'rope.scaling.yarn_beta_fast',
  beta_slow: 'rope.scaling.yarn_beta_slow',
};
/** Tensors with a factor for each rotary frequency, which go into the config. */
export const FACTOR_TENSORS = ['rope_freqs.weight', 'rope_factors_long.weight', 'rope_factors_short.weight'];
const MAX_FACTORS = 4096;
/** A file does not record how Gemma 3 scales its scores. Only the model with this many layers, the 27B, is unusual. */
const LARGEST_GEMMA_LAYERS = 62;

export function familyOf(architecture: unknown, model: string): string {
  const family = FAMILIES.get(architecture);
  if (family) return family;
  const problem = `the architecture ${showValue(architecture)} is not supported`;
  throw new OutriderError('UNIMPLEMENTED', `${model}: ${problem}; in GGUF they are ${[...FAMILIES.keys()].join(', ')}`);
}

export function configOf(model: string, metadata: Json, tensor: (name: string) => StoredTensor | undefined): Json {
  const architecture = metadata['general.architecture'];
  const family = familyOf(architecture, model);
  // A zero stands for a setting that the model does not use.
  const own = (name: string) => {
    const value = metadata[`${architecture}.${name}`] || undefined;
    return typeof value === 'bigint' ? Number(value) : value;
  };
  const fieldsOf = (table: Record<string, string>) =>
    Object.fromEntries(Object.entries(table).map(([field, name]) => [field, own(name)]));
  const shared = {
    model_type: family === 'llama' && own('expert_count') ? 'mixtral' : family,
    tensor_layout: 'gguf',
    vocab_size: tensor('token_embd.weight')?.shape[0],
    tie_word_embeddings: !tensor('output.weight'),
  };
  if (family === 'gpt2') return { ...shared, ...fieldsOf(GPT2_FIELDS) };

  const fields = fieldsOf(FIELDS);
  const evenHeadSize = Number(fields.hidden_size) / Number(fields.num_attention_heads);
  const headSize = Number(own('attention.key_length') ?? evenHeadSize);
  const [perPair, long, short] = FACTOR_TENSORS.map(tensor).map(
    (each) => each && [...each.read(0, Math.min(MAX_FACTORS, each.shape[0]!))],
  );
  const byPairs = (perPair ?? long) && {
    rope_type: 'longrope',
    long_factor: perPair ?? long,
    short_factor: perPair ?? short,
    attention_factor: own('rope.scaling.attn_factor') ?? 1,
  };
  const type = own('rope.scaling.type') ?? 'none';
  return {
    ...shared,
    ...fields,
    num_key_value_heads: fields.num_key_value_heads ?? fields.num_attention_heads,
    head_dim: headSize,
    partial_rotary_factor: Number(own('rope.dimension_count') ?? headSize) / headSize,
    rope_scaling: byPairs ?? (type === 'none' ? undefined : { rope_type: type, ...fieldsOf(YARN_FIELDS) }),
    sliding_window: own('attention.sliding_window') ?? null,
    attention_bias: Boolean(tensor('blk.0.attn_output.bias')),
    mlp_bias: Boolean(tensor('blk.0.ffn_down.bias')),
    ...(family === 'qwen3_moe' && { norm_topk_prob: true }),
    ...(family === 'gemma3_text' && {
      query_pre_attn_scalar: fields.num_hidden_layers === LARGEST_GEMMA_LAYERS ? evenHeadSize : headSize,
    }),
  };
}
