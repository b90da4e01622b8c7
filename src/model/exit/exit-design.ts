// Mirror-SD's early exit guesses the target's next tokens from a hidden state partway through a pass. It uses a trained
// adapter and the target's head or, with no adapter, the target's own final norm and head. The whole head would cost a
// third of GPT-2's pass, so both use a reduced vocabulary in 8 bits. Importing this file loads no engine.
import { invalid } from '../../errors.js';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import type { ModelSource } from '../checkpoint/layout.js';
import { digest } from '../files.js';
import type { Blocks } from '../speculator/blocks.js';
import type { NamedWeights, OutputHead } from '../speculator/design.js';
import { ownConfig } from '../speculator/layout.js';
import { balanced, headOf, tableOf, tiedHead } from '../speculator/own.js';
import { SpeculatorTensors } from '../speculator/tensors.js';
import { dot, times } from '../weights/matrix.js';
import { normOf } from '../weights/projections.js';

/**
 * An untrained exit scores only this many of the first tokens. Byte-pair encoding numbers them roughly by frequency.
 */
const UNTRAINED_TOKENS = 16_384;
/** The epsilon of the adapter's norm, as in training. */
const EPSILON = 1e-6;
/** The adapter clips its normalised input to ±CLIP, as in training. */
const CLIP = 8;

export interface ExitSpec {
  /** The exit reads the hidden state that enters this layer. */
  readonly layer: number;
  /** A folder from `outrider train --drafter exit`. */
  readonly adapter?: ModelSource | undefined;
}

export interface ExitDesign {
  readonly fingerprint: string;
  readonly head: OutputHead;
  /** Whether what the head reads may have outliers. */
  readonly outliers: boolean;
  parts(): NamedWeights;
  /** Builds the network from the hidden state to the head's input. */
  build<Value>(blocks: Blocks<Value>, state: Value): Value;
  close(): void;
}

/** The layers that an adapter was trained at. */
export function adapterLayers(adapter: ModelSource, target: Checkpoint): number[] {
  const config = ownConfig(adapter, target);
  if (config.get('kind') !== 'exit')
    throw invalid(`${adapter.name} is not an adapter from outrider train --drafter exit`);
  return config.indexes('states') ?? [];
}

function trained(adapter: ModelSource, layer: number, target: Checkpoint): ExitDesign {
  const layers = adapterLayers(adapter, target);
  const width = target.architecture.hiddenSize;
  const index = layers.indexOf(layer);
  if (index < 0) throw invalid(`${adapter.name} has adapters for layers ${layers.join(', ')}, and none for ${layer}`);
  const tensors = new SpeculatorTensors(adapter);
  const head = tiedHead({ config: ownConfig(adapter, target), tensors, target });
  const own = (values: Float32Array) => values.slice(index * width, (index + 1) * width);
  return {
    fingerprint: digest(`${tensors.fingerprint} ${target.fingerprint} ${layer}`),
    head,
    outliers: false,
    parts() {
      const { gain, offset } = tensors.standardiser('inputs', layers.length * width);
      return {
        matrices: {
          down: tensors.linear(`down.${index}`, width >> 1, width),
          up: balanced(tensors.linear(`up.${index}`, width, width >> 1), head.balance),
        },
        vectors: { 'state.gain': own(gain), 'state.offset': own(offset) },
      };
    },
    build(blocks, state) {
      const narrow = blocks.linear('down', blocks.clip(blocks.norm('state', state, EPSILON), CLIP));
      return blocks.linear('up', blocks.activate('relu', narrow));
    },
    close: () => tensors.close(),
  };
}

/**
 * An exit with no adapter. The final norm's gain and offset are folded into the head's rows, which are centred. That
 * keeps the largest outliers out of the 8-bit product.
 */
function untrained(target: Checkpoint): ExitDesign {
  const { finalNorm, hiddenSize, vocabSize, epsilon, norm } = target.architecture;
  const table = tableOf(target, 'head');
  const { gain, offset } = normOf(target, finalNorm);
  const tokens = Int32Array.from({ length: Math.min(vocabSize, UNTRAINED_TOKENS) }, (_, token) => token);
  const centre = new Float32Array(hiddenSize);
  const sampled = tokens.filter((token) => token % 16 === 0);
  for (const token of sampled)
    for (const [i, value] of table.read(token, 1).entries()) centre[i]! += value / sampled.length;
  const rowOf = (token: number) => {
    const row = table.read(token, 1);
    for (let i = 0; i < hiddenSize; i++) row[i]! -= centre[i]!;
    return { weights: times(row, gain), bias: offset ? dot(row, offset) : 0 };
  };
  return {
    fingerprint: digest(`exit ${target.fingerprint}`),
    head: headOf(tokens, hiddenSize, rowOf),
    outliers: true,
    parts: () => ({ matrices: {}, vectors: { 'state.gain': new Float32Array(hiddenSize).fill(1) } }),
    build: (blocks, state) => blocks.norm('state', state, epsilon, norm),
    close() {},
  };
}

/** Opens an early exit. The caller closes it, and keeps the target's checkpoint open until then. */
export function exitDesign({ layer, adapter }: ExitSpec, target: Checkpoint): ExitDesign {
  return adapter ? trained(adapter, layer, target) : untrained(target);
}
