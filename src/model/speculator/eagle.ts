// EAGLE-3 (Li et al., 2025): the target fuses three of its hidden states, and one Llama layer drafts from that and
// the next token, then from its own output. Ours (training/outrider_train/eagle.py) differ from published ones in
// standardising the states, in two linear paths (token to residual stream, output to next state), and in sharing the
// target's head.

import { OutriderError } from '../../errors.js';
import type { Activation, Architecture } from '../families/architecture.js';
import type { Config } from '../families/config.js';
import { llama } from '../families/llama.js';
import { pickRows, times } from '../weights/matrix.js';
import type { AttentionCache, AttentionShape } from './attention.js';
import type { Blocks } from './blocks.js';
import { type NamedWeights, type OutputHead, PORTS, type SpeculatorDesign } from './design.js';
import { ownAttention, type SpeculatorSources, tableOf, tiedHead } from './own.js';
import { allOf } from './tensors.js';

/** What differs between our EAGLE, our block drafter and the published ones. */
interface Variant {
  readonly states: readonly number[];
  readonly width: number;
  readonly attention: AttentionShape;
  readonly activation: Activation;
  readonly head: OutputHead;
  /** The norms around the fusion, and the one before the head. */
  readonly norms: NamedWeights['vectors'];
  readonly clip?: number;
  /** The linear paths of our own speculators: `token_path`, and `feedback` or a block drafter's `ahead`. */
  readonly paths?: NamedWeights['matrices'];
  readonly masks?: number;
  /** Whether the residual stream starts from the normalised state, not the raw one. */
  readonly normedResidual?: boolean;
  /** Whether the next row's state is the normalised output, not the raw one. */
  readonly normedOutput?: boolean;
}

/**
 * Adds a block drafter's mask rows, which stand in for the tokens that are not known yet. They follow the anchor, the row
 * of the last committed token, and their states are made from its state.
 */
function withMasks<Value>(
  blocks: Blocks<Value>,
  token: Value,
  state: Value,
  width: number,
): [token: Value, state: Value] {
  const anchor = blocks.add(blocks.lastRow(state), blocks.linear('token_path', blocks.lastRow(token)));
  const ahead = blocks.reshape(blocks.linear('ahead', anchor), width);
  return [blocks.stack(token, blocks.stored('masks', width)), blocks.stack(state, ahead)];
}

function eagle({ tensors, target }: SpeculatorSources, variant: Variant): SpeculatorDesign {
  const { states, width, attention, clip } = variant;
  const { epsilon } = attention;
  const { hiddenSize, vocabSize, layers } = target.architecture;
  const attentionCache: AttentionCache = { ...attention, name: 'layer', tensor: 0, writtenBy: 'every row' };
  const layer = tensors.has('midlayer.hidden_norm.weight') ? 'midlayer' : 'layers.0';
  const hasEmbedding = tensors.has('embed_tokens.weight');
  if (states.some((state) => state > layers.length) || (!hasEmbedding && width !== hiddenSize)) {
    throw new OutriderError(
      'FAILED_PRECONDITION',
      `speculator ${tensors.source.name} reads layers ${states.join(', ')} of a target ${width} wide, and ${target.source.name} has ${layers.length} layers of ${hiddenSize}`,
    );
  }
  return {
    states,
    reach: attention.window,
    features: [width],
    copied: [],
    attentionCaches: [attentionCache],
    recurrent: true,
    masks: variant.masks,
    embedding: hasEmbedding ? tensors.linear('embed_tokens', vocabSize, width).matrix : tableOf(target, 'embedding'),
    head: variant.head,

    parts: () =>
      allOf(
        tensors.attention('layer', layer, attention, 2 * width, width),
        tensors.mlp('layer', `${layer}.mlp`, `${layer}.post_attention_layernorm`, width),
        {
          matrices: {
            fuse: tensors.linear('fc', width, states.length * hiddenSize),
            ...variant.paths,
          },
          vectors: {
            ...variant.norms,
            'token.gain': tensors.vector(`${layer}.input_layernorm.weight`, width),
            'state.gain': tensors.vector(`${layer}.hidden_norm.weight`, width),
          },
        },
      ),

    encode<Value>(blocks: Blocks<Value>, inputs: readonly Value[]) {
      const norm = (name: string, x: Value) => (blocks.has(name) ? blocks.norm(name, x, epsilon) : x);
      const joined = norm('inputs', blocks.join(inputs.map((input, index) => norm(`input.${index}`, input))));
      return [blocks.linear('fuse', clip ? blocks.clip(joined, clip) : joined)];
    },

    step(blocks, embedding) {
      const given = [blocks.norm('token', embedding, epsilon), blocks.input(PORTS.state)] as const;
      const [token, state] = variant.masks ? withMasks(blocks, ...given, width) : given;
      const normed = blocks.norm('state', state, epsilon);
      const attended = blocks.selfAttention(attentionCache, blocks.linear('layer.qkv', blocks.join([token, normed])));
      const tokenPath = blocks.has('token_path') ? [blocks.linear('token_path', blocks.drafting(token))] : [];
      const sum = blocks.add(blocks.drafting(variant.normedResidual ? normed : state), attended, ...tokenPath);
      const output = blocks.mlp('layer', sum, epsilon, variant.activation);
      const final = blocks.norm('final', output, epsilon);
      const next = blocks.has('feedback') ? blocks.linear('feedback', output) : output;
      blocks.output(PORTS.stateOut, variant.normedOutput ? final : next);
      return final;
    },
  };
}

/**
 * An EAGLE from `outrider train`. With `masks` it is a block drafter (training/outrider_train/block.py), which has the
 * same fusion and layer.
 */
export function ownEagle(sources: SpeculatorSources, masks = 0): SpeculatorDesign {
  const { config, tensors, target } = sources;
  const states = config.indexes('states') ?? [];
  const width = target.architecture.hiddenSize;
  const head = tiedHead(sources);
  const norms: NamedWeights['vectors'] = { 'final.gain': times(tensors.vector('norm.weight', width), head.balance) };
  for (const [part, values] of Object.entries(tensors.standardiser('inputs', states.length * width))) {
    for (const index of states.keys())
      norms[`input.${index}.${part}`] = values.slice(index * width, (index + 1) * width);
  }
  const attention = ownAttention(config);
  const clip = config.number('clip');
  const paths = {
    token_path: tensors.linear('midlayer.token_proj', width, width),
    ...(masks
      ? { ahead: tensors.linear('ahead', masks * width, width) }
      : { feedback: tensors.linear('feedback', width, width) }),
  };
  if (masks) norms.masks = tensors.linear('masks', masks, width).matrix.read(0, masks);
  return eagle(sources, { states, width, attention, activation: 'silu', head, norms, clip, paths, masks });
}

export function ownBlock(sources: SpeculatorSources): SpeculatorDesign {
  const size = sources.config.smallCount('block_size');
  if (size < 3) throw sources.config.unsupported('block_size');
  // A block counts the committed token and the anchor's own guess. Each further position needs a mask row.
  return ownEagle(sources, size - 2);
}

/** The head of a published EAGLE-3. A checkpoint that leaves out its head shares the target's rows. */
function publishedHead({ tensors, target }: SpeculatorSources, width: number): OutputHead {
  const { vocabSize } = target.architecture;
  const tokens = tensors.has('d2t')
    ? tensors.tokens('d2t', vocabSize, true)
    : Int32Array.from({ length: vocabSize }, (_, token) => token);
  if (tensors.has('lm_head.weight')) return { tokens, linear: () => tensors.linear('lm_head', tokens.length, width) };
  const table = tableOf(target, 'head');
  const matrix = pickRows(tokens, table.columns, (token) => table.read(token, 1));
  return { tokens, linear: () => ({ matrix, bias: undefined }) };
}

function statesOf(config: Config, layers: number): number[] {
  // SpecForge counts a state by the layer that it comes out of.
  const outputs =
    config.section('eagle_config')?.indexes('eagle_aux_hidden_state_layer_ids') ??
    config.section('spec_config')?.indexes('target_layer_ids');
  const inputs = config.indexes('eagle_aux_hidden_state_layer_ids') ?? outputs?.map((layer) => layer + 1);
  return inputs ?? [2, layers >> 1, Math.max(0, layers - 3)];
}

const layerConfigOf = (config: Config): Config => config.section('transformer_layer_config') ?? config;

/** Throws if the config of the published checkpoint `name` shows that it cannot draft for the target. It reads no weights. */
export function checkPublishedSizes(
  name: string,
  config: Config,
  targetName: string,
  { hiddenSize, vocabSize }: Architecture,
): void {
  const layerConfig = layerConfigOf(config);
  layerConfig.only({ num_hidden_layers: 1, quantization_config: undefined });
  const model = llama(layerConfig);
  const wanted = config.count('target_hidden_size', model.hiddenSize);
  if (wanted === hiddenSize && model.vocabSize === vocabSize) return;
  throw new OutriderError(
    'FAILED_PRECONDITION',
    `speculator ${name} is for a target ${wanted} wide with ${model.vocabSize} tokens, and ${targetName} is ${hiddenSize} wide with ${vocabSize}`,
  );
}

/** An EAGLE-3 that another project trained. It does not identify its target's weights, so only sizes can be checked. */
export function publishedEagle(sources: SpeculatorSources): SpeculatorDesign {
  const { config, tensors, target } = sources;
  const { hiddenSize, layers } = target.architecture;
  checkPublishedSizes(tensors.source.name, config, target.source.name, target.architecture);
  const layerConfig = layerConfigOf(config);
  const model = llama(layerConfig);
  const width = model.hiddenSize;
  const states = statesOf(config, layers.length);
  const norms: NamedWeights['vectors'] = { 'final.gain': tensors.vector('norm.weight', width) };
  if (config.flag('norm_before_fc', false))
    norms['inputs.gain'] = tensors.vector('input_norm.weight', states.length * hiddenSize);
  for (const index of config.flag('fc_norm', false) ? states.keys() : [])
    norms[`input.${index}.gain`] = tensors.vector(`fc_norm.${index}.weight`, hiddenSize);
  const frequencies = model.positions.kind === 'rotary' ? model.positions.frequencies : undefined;
  const slides = [layerConfig.get('layer_types')].flat()[0] === 'sliding_attention';
  const window = slides ? layerConfig.count('sliding_window') : Infinity;
  // To SpecForge this field says whether the head has a norm at all.
  if (layerConfig === config) config.only({ norm_output: true });
  return eagle(sources, {
    states,
    width,
    norms,
    attention: { ...model, frequencies, window },
    activation: model.activation,
    head: publishedHead(sources, width),
    normedResidual: config.flag('norm_before_residual', false),
    normedOutput: layerConfig !== config && config.flag('norm_output', false),
  });
}
