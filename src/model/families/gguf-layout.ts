// A GGUF file has the same names for the tensors of every family, and stores a few of them otherwise than transformers.
import type { Architecture, LayerModules, Rotary } from './architecture.js';

/** llama.cpp's converter reorders the queries and keys of these families, so that neighbouring channels are rotated together. */
const INTERLEAVED = ['llama', 'mixtral', 'granite', 'granitemoe', 'smollm3'];

function layerOf(layer: LayerModules, index: number): LayerModules {
  const named = (name: string) => `blk.${index}.${name}`;
  const dense: Pick<LayerModules, 'up' | 'down'> = {
    up: layer.up.length === 1 ? [named('ffn_up')] : [named('ffn_gate'), named('ffn_up')],
    down: named('ffn_down'),
  };
  const experts = {
    router: named('ffn_gate_inp'),
    up: [named('ffn_gate_exps'), named('ffn_up_exps')] as const,
    down: named('ffn_down_exps'),
  };
  return {
    ...layer,
    attentionNorm: named('attn_norm'),
    qkv: layer.qkv.length === 1 ? [named('attn_qkv')] : [named('attn_q'), named('attn_k'), named('attn_v')],
    out: named('attn_output'),
    mlpNorm: named('ffn_norm'),
    ...(layer.router ? experts : dense),
    ...(layer.headNorms && { headNorms: [named('attn_q_norm'), named('attn_k_norm')] }),
    ...(layer.postNorms && { postNorms: [named('post_attention_norm'), named('post_ffw_norm')] }),
  };
}

/** The architecture of a family's model as a GGUF file holds it. The file's gains include any offset already. */
export function inGgufLayout(model: Architecture, family: string): Architecture {
  const { positions } = model;
  const rotary = (given: Rotary): Rotary => ({ ...given, isInterleaved: INTERLEAVED.includes(family) });
  return {
    ...model,
    positions: positions.kind === 'learned' ? { ...positions, module: 'position_embd' } : rotary(positions),
    transposed: false,
    gainOffset: 0,
    embedding: 'token_embd',
    layers: model.layers.map(layerOf),
    finalNorm: 'output_norm',
    head: model.head === model.embedding ? 'token_embd' : 'output',
  };
}
