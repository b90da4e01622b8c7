// The families whose MLP is a mixture of experts.
import { type Architecture, EXPERT, EXPERT_SIZE_STEP, type LayerModules } from './architecture.js';
import type { Config } from './config.js';
import { granite, llama, withHeadNorms, withSlidingLayers } from './llama.js';

type ExpertModules = Required<Pick<LayerModules, 'router' | 'up' | 'down'>>;

/** `modulesOf` is given a layer's own name. */
function withExperts(
  model: Architecture,
  config: Config,
  normalises: boolean,
  modulesOf: (layer: string) => ExpertModules,
): Architecture {
  const count = config.smallCount(config.get('num_experts') === undefined ? 'num_local_experts' : 'num_experts');
  const active = config.count('num_experts_per_tok');
  if (active > count) throw config.unsupported('num_experts_per_tok', `; there are ${count} experts`);
  if (model.hiddenSize % (2 * EXPERT_SIZE_STEP) !== 0 || model.mlpSize % EXPERT_SIZE_STEP !== 0) {
    const rule = `; with experts it must be a multiple of ${2 * EXPERT_SIZE_STEP}, and their size one of ${EXPERT_SIZE_STEP}`;
    throw config.unsupported('hidden_size', rule);
  }
  const layers = model.layers.map((layer, index) => ({ ...layer, ...modulesOf(`model.layers.${index}`) }));
  return { ...model, layers, bias: { ...model.bias, mlp: false }, experts: { count, active, normalises } };
}

export function mixtral(given: Config): Architecture {
  const config = given.withDefaults({ rms_norm_eps: 1e-5, num_key_value_heads: 8, sliding_window: null });
  const dense = withSlidingLayers(llama(config, undefined, { theta: 1_000_000 }), config, () => true);
  return withExperts(dense, config, true, (layer) => {
    const expert = `${layer}.block_sparse_moe.experts.${EXPERT}`;
    return { router: `${layer}.block_sparse_moe.gate`, up: [`${expert}.w1`, `${expert}.w3`], down: `${expert}.w2` };
  });
}

export function qwen3Moe(given: Config): Architecture {
  const config = given.withDefaults({ num_key_value_heads: 4 });
  config.only({ decoder_sparse_step: 1 });
  if (config.list('mlp_only_layers')?.length)
    throw config.unsupported('mlp_only_layers', '; every layer must have experts');
  const base = withHeadNorms(llama(config.with({ intermediate_size: config.count('moe_intermediate_size') })));
  const dense = withSlidingLayers(base, config, () => config.flag('use_sliding_window', false));
  return withExperts(dense, config, config.flag('norm_topk_prob', false), (layer) => {
    const expert = `${layer}.mlp.experts.${EXPERT}`;
    return {
      router: `${layer}.mlp.gate`,
      up: [`${expert}.gate_proj`, `${expert}.up_proj`],
      down: `${expert}.down_proj`,
    };
  });
}

export function graniteMoe(config: Config): Architecture {
  return withExperts({ ...granite(config), fusesGate: true }, config, true, (layer) => {
    const block = `${layer}.block_sparse_moe`;
    return { router: `${block}.router.layer`, up: [`${block}.input_linear`], down: `${block}.output_linear` };
  });
}
