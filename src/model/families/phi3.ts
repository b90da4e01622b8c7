import type { Architecture } from './architecture.js';
import type { Config } from './config.js';
import { llama, withSlidingLayers } from './llama.js';

/** The first releases of Phi-3 had these names for LongRoPE. */
const aliases = new Map([
  ['su', 'longrope'],
  ['yarn', 'longrope'],
]);

/** Phi-3 and Phi-4-mini: Llama with fused projections, which may rotate only some of a head's channels. */
export function phi3(given: Config): Architecture {
  const config = given.withDefaults({
    rms_norm_eps: 1e-5,
    sliding_window: null,
    original_max_position_embeddings: 4096,
  });
  const base = llama(config, undefined, { mayBePartial: true, aliases });
  const layers = base.layers.map((layer, index) => ({
    ...layer,
    qkv: [`model.layers.${index}.self_attn.qkv_proj`] as const,
    up: [`model.layers.${index}.mlp.gate_up_proj`] as const,
  }));
  const bias = { qkv: false, out: false, mlp: false };
  return withSlidingLayers({ ...base, layers, bias, fusesGate: true }, config, () => true);
}
