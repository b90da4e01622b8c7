// Mixture of Attentions (Zimmer et al., 2025). The target runs layer self-attention over its keys and values, to make
// the features. The drafter runs self-attention over the tokens, cross-attention into those features and, with target
// layer inference (TLI) of 1, the target's own last layer. training/outrider_train/moa.py lists the departures from the
// paper.

import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { kvWidth } from '../families/architecture.js';
import { times } from '../weights/matrix.js';
import { layerProjections, normOf } from '../weights/projections.js';
import type { AttentionCache } from './attention.js';
import type { Blocks } from './blocks.js';
import type { NamedWeights, SpeculatorDesign } from './design.js';
import { narrowWidthOf } from './layout.js';
import { balanced, ownAttention, type SpeculatorSources, tableOf, tiedHead } from './own.js';
import { allOf, type SpeculatorTensors } from './tensors.js';

type Vector = Float32Array;

function lastLayer(target: Checkpoint): NamedWeights {
  const { layers, heads, headSize } = target.architecture;
  const inOrder = Array.from({ length: heads }, (_, head) => head * headSize);
  const parts = allOf();
  for (const projection of layerProjections(target, layers.length - 1, inOrder)) {
    const name = projection.name.replace(/^\d+/, 'target');
    parts.matrices[name] = projection;
    parts.vectors[`${name}.gain`] = projection.norm?.gain;
    parts.vectors[`${name}.offset`] = projection.norm?.offset;
  }
  for (const [index, module] of (layers.at(-1)!.headNorms ?? []).entries())
    parts.vectors[`target.head_norm.${index}`] = target.vector(`${module}.weight`, headSize);
  return parts;
}

/**
 * The norms before and after the target's last layer. The drafter was trained to give that layer's input standardised,
 * and the head reads the layer's output standardised.
 */
function aroundLastLayer(
  tensors: SpeculatorTensors,
  target: Checkpoint,
  gain: Vector,
  balance: Vector,
): NamedWeights['vectors'] {
  const { hiddenSize, finalNorm } = target.architecture;
  const norm = normOf(target, finalNorm);
  const scale = tensors.standardiser('final', hiddenSize);
  const offset = scale.offset.map((value, i) => value + scale.gain[i]! * (norm.offset?.[i] ?? 0));
  return {
    'output.gain': times(gain, tensors.vector('scale.state.spread', hiddenSize)),
    'output.offset': tensors.vector('scale.state.mean', hiddenSize),
    'final.gain': times(times(norm.gain, scale.gain), balance),
    'final.offset': times(offset, balance),
  };
}

export function moa(sources: SpeculatorSources): SpeculatorDesign {
  const { config, tensors, target } = sources;
  const model = target.architecture;
  const { hiddenSize, headSize, positions } = model;
  const own = ownAttention(config);
  // A narrow drafter has cross-attention heads of its own, and ends with a projection out to the target's width.
  const narrowWidth = narrowWidthOf(config);
  const isNarrow = narrowWidth !== undefined;
  const width = narrowWidth ?? hiddenSize;
  const { heads, kvHeads } = isNarrow ? { heads: own.heads, kvHeads: own.heads } : model;
  const head = tiedHead(sources);
  const clip = config.number('clip');
  const { epsilon } = own;
  const tli = config.get('tli');
  if (tli !== 0 && (tli !== 1 || isNarrow)) throw config.unsupported('tli');
  const layers = model.layers.length;
  const keys = kvWidth(model);
  const features = kvHeads * headSize;
  const layerWidth = tensors.rowsOf('layer_attn.inlets.0');
  const across = { heads: layerWidth / headSize, kvHeads: layerWidth / headSize, headSize, epsilon };
  const self: AttentionCache = { ...own, name: 'self', tensor: 0, writtenBy: 'every row' };
  const cross: AttentionCache = { ...own, heads, kvHeads, name: 'cross', tensor: 2, writtenBy: 'none' };
  const frequencies = positions.kind === 'rotary' ? positions.frequencies : undefined;
  const last: AttentionCache = { ...model, frequencies, name: 'target', tensor: 4, writtenBy: 'drafting rows' };
  const gainOf = (module: string, length = width) => tensors.vector(`${module}.weight`, length);

  const layerAttention = (): NamedWeights => {
    const { gain, offset } = tensors.standardiser('inputs', 2 * layers * keys);
    const inlets = model.layers.map((_, at) => [
      `inlet.${at}`,
      tensors.linear(`layer_attn.inlets.${at}`, layerWidth, 2 * keys),
    ]);
    return allOf(
      tensors.attention('across', 'layer_attn', across, layerWidth, layerWidth),
      tensors.mlp('across', 'layer_attn.mlp', 'layer_attn.post_attention_layernorm', layerWidth),
      {
        matrices: {
          ...Object.fromEntries(inlets),
          mean: tensors.linear('layer_attn.mean', 2 * features, layers * layerWidth),
        },
        vectors: {
          'inputs.gain': gain,
          'inputs.offset': offset,
          'across.qkv.gain': gainOf('layer_attn.input_layernorm', layerWidth),
          'mean.gain': gainOf('layer_attn.norm', layerWidth),
        },
      },
    );
  };

  /** The weights from the drafter's last norm up to the head. */
  const ending = (): Partial<NamedWeights> => {
    const gain = gainOf('norm');
    if (tli) return allOf(lastLayer(target), { vectors: aroundLastLayer(tensors, target, gain, head.balance) });
    if (!isNarrow) return { vectors: { 'output.gain': times(gain, head.balance) } };
    const widen = balanced(tensors.linear('output_proj', hiddenSize, width), head.balance);
    return { matrices: { widen }, vectors: { 'output.gain': gain } };
  };

  const inferLastLayer = <Value>(blocks: Blocks<Value>, state: Value) => {
    const qkv = blocks.linear('target.qkv', blocks.norm('target.qkv', state, model.epsilon, model.norm));
    const attended = blocks.add(state, blocks.selfAttention(last, qkv));
    const output = blocks.mlp('target', attended, model.epsilon, model.activation, model.norm);
    return blocks.norm('final', output, model.epsilon, model.norm);
  };

  return {
    states: [],
    reach: tli ? Math.max(own.window, model.window) : own.window,
    features: new Array(tli ? 4 : 2).fill(features),
    copied: tli ? [2 * layers - 2, 2 * layers - 1] : [],
    attentionCaches: tli ? [self, cross, last] : [self, cross],
    recurrent: false,
    embedding: tableOf(target, 'embedding'),
    head,

    parts: () =>
      allOf(
        layerAttention(),
        tensors.attention('self', '', own, hiddenSize, width),
        tensors.mlp('self', 'mlp', 'post_attention_layernorm', width),
        tensors.mlp('cross', 'cross_mlp', 'post_cross_norm', width),
        {
          matrices: {
            token_path: tensors.linear('token_proj', width, hiddenSize),
            'cross.query': tensors.linear('cross_query', heads * headSize, width),
            'cross.out': tensors.linear('cross_out', width, heads * headSize),
          },
          vectors: { 'token.gain': gainOf('input_layernorm', hiddenSize), 'cross.query.gain': gainOf('cross_norm') },
        },
        ending(),
      ),

    encode(blocks, inputs) {
      const standard = blocks.clip(blocks.standardise('inputs', blocks.join(inputs)), clip);
      const inlets = blocks
        .split(standard, new Array(layers).fill(2 * keys))
        .map((layer, at) => blocks.linear(`inlet.${at}`, layer));
      // A narrow drafter was trained on its inlets' outputs as they were stored, which clipped them.
      const takenIn = isNarrow ? blocks.clip(blocks.join(inlets), clip) : blocks.join(inlets);
      // From here a row is one layer of one position, and to attention each position is a sequence.
      const x = blocks.reshape(takenIn, layerWidth);
      const qkv = blocks.linear('across.qkv', blocks.norm('across.qkv', x, epsilon));
      const mixed = blocks.add(x, blocks.linear('across.out', blocks.groupAttention(across, qkv, layers)));
      const normed = blocks.norm('mean', blocks.mlp('across', mixed, epsilon), epsilon);
      const mean = blocks.linear('mean', blocks.reshape(normed, layers * layerWidth));
      const [crossKeys, crossValues] = blocks.split(mean, [features, features]);
      return [blocks.rotate(cross, crossKeys!, kvHeads), crossValues!];
    },

    step(blocks, embedding) {
      const token = blocks.norm('token', embedding, epsilon);
      const attended = blocks.selfAttention(self, blocks.linear('self.qkv', token));
      const x = blocks.mlp('self', blocks.add(blocks.linear('token_path', blocks.drafting(token)), attended), epsilon);
      const query = blocks.linear('cross.query', blocks.norm('cross.query', x, epsilon));
      const crossed = blocks.add(x, blocks.crossAttention(cross, blocks.rotate(cross, query, heads)));
      const output = blocks.norm('output', blocks.mlp('cross', crossed, epsilon), epsilon);
      if (isNarrow) return blocks.linear('widen', output);
      return tli ? inferLastLayer(blocks, output) : output;
    },
  };
}
