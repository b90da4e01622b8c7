import { expect, it } from 'vitest';
import { klDivergence } from '../../../src/decoding/logprobs.js';
import { readArchitecture } from '../../../src/model/families/index.js';
import { checkEngineRuns } from '../../../src/runtime/engines.js';
import {
  distanceFromReference,
  expected,
  FAMILIES,
  loadModel,
  NATIVE_ONLY_FAMILIES,
  readJson,
  sourceOf,
  tiny,
} from '../../support/checkpoints.js';

async function distance(folder, family) {
  const reference = expected(`tiny-${family}`);
  return distanceFromReference((await (await loadModel(folder)).read(reference.tokens)).logits[0], reference);
}

it.each(FAMILIES)("%s gives transformers' logits", async (family) => {
  expect(await distance(tiny(family), family)).toBeLessThan(1e-4);
});

it.each(FAMILIES)('%s stays close to f32 in q8, and less close in q4', async (family) => {
  const folder = tiny(family);
  const { tokens } = expected(`tiny-${family}`);
  const logitsIn = async (precision, options) =>
    (await (await loadModel(folder, precision, options)).read(tokens)).logits[0];
  const exact = await logitsIn('f32');
  const divergence = (rows) => rows.reduce((sum, row, at) => sum + klDivergence(exact[at], row), 0) / rows.length;
  const q8 = divergence(await logitsIn('q8'));
  const q4 = divergence(await logitsIn('q4'));
  expect(q8).toBeLessThan(0.02);
  expect(divergence(await logitsIn('q8', { exact: false }))).toBeLessThan(0.03);
  expect(q4).toBeGreaterThan(q8);
  expect(q4).toBeLessThan(0.35);
});

it.each([
  ['llama', 'rope_type'],
  ['llama-biased', 'type'],
])('reads the older rope_theta and rope_scaling of %s', async (family, typeField) => {
  const { rope_theta, rope_type, ...rest } = readJson(tiny(family), 'config.json').rope_parameters;
  const older = { rope_parameters: undefined, rope_theta, rope_scaling: { [typeField]: rope_type, ...rest } };
  expect(await distance(tiny(family, older), family)).toBeLessThan(1e-4);
  expect(await distance(tiny(family, { ...older, rope_scaling: null }), family)).toBeGreaterThan(0.01);
});

it("reads Gemma 3's older config as the newer one, and scales its scores as that says", () => {
  const { layers, positions, scales } = readArchitecture(sourceOf(tiny('gemma3')));
  const older = {
    layer_types: undefined,
    rope_parameters: undefined,
    rope_theta: 5000,
    rope_scaling: { rope_type: 'linear', factor: 8 },
    rope_local_base_freq: 10000,
    query_pre_attn_scalar: 4,
  };
  expect(readArchitecture(sourceOf(tiny('gemma3', older)))).toMatchObject({
    layers,
    positions,
    scales: { ...scales, scores: 0.5 },
  });
});

it.each(NATIVE_ONLY_FAMILIES)('refuses %s on ONNX Runtime', (family) => {
  expect(() => checkEngineRuns('onnx', sourceOf(tiny(family)))).toThrow('use --engine native');
});

it.each([
  ['llama', { model_type: 'gemma2' }, 'model_type "gemma2"'],
  ['llama', { model_type: 'constructor' }, 'model_type "constructor"'],
  [
    'llama',
    { rope_parameters: { rope_type: 'longrope', short_factor: [1] } },
    'short_factor in config.json must be a list of 4',
  ],
  ['llama', { rope_scaling: { type: 'dynamic', factor: 4 } }, 'type "dynamic"'],
  ['llama', { partial_rotary_factor: 0.5 }, 'partial_rotary_factor 0.5'],
  ['llama', { hidden_act: 'relu2' }, 'hidden_act "relu2"'],
  ['llama', { quantization_config: { quant_method: 'gptq' } }, 'quantization_config'],
  ['llama', { architectures: ['LlamaForSequenceClassification'] }, 'LlamaForSequenceClassification'],
  ['llama', { num_key_value_heads: 3 }, 'num_key_value_heads'],
  ['llama', { hidden_size: undefined }, 'hidden_size'],
  ['qwen2-windows', { layer_types: ['full_attention', 'linear_attention'] }, 'layer_types'],
  ['gemma3', { final_logit_softcapping: 30 }, 'final_logit_softcapping 30'],
  ['qwen3-moe', { mlp_only_layers: [0] }, 'mlp_only_layers [0]'],
  ['mixtral', { num_experts_per_tok: 5 }, 'num_experts_per_tok 5'],
  ['gpt2', { scale_attn_by_inverse_layer_idx: true }, 'scale_attn_by_inverse_layer_idx true'],
  ['opt', { do_layer_norm_before: false }, 'do_layer_norm_before false'],
  ['opt', { word_embed_proj_dim: 16 }, 'word_embed_proj_dim 16'],
])('refuses %s with %j by name', (family, config, named) => {
  expect(() => readArchitecture(sourceOf(tiny(family, config)))).toThrow(named);
});
