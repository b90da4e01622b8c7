// Mirror-SD's own drafter, SPD (Kim et al., 2025). Its layers are parallel tracks that sum their outputs twice in a
// pass, and its lookahead streams guess the tokens after the next. It reads only tokens, so the runtime treats each
// track as an ordinary small decoder, and as one shard of the whole. See training/outrider_train/spd.py.
import { OutriderError } from '../../errors.js';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import type { ModelSource } from '../checkpoint/layout.js';
import { Embedder } from '../embedder.js';
import type { Architecture } from '../families/architecture.js';
import { digest } from '../files.js';
import type { ModelPart } from '../part.js';
import type { NamedWeights } from './design.js';
import { firstGuessOf, ownConfig } from './layout.js';
import { balanced, ownAttention, tableOf, tiedHead } from './own.js';
import { allOf, SpeculatorTensors } from './tensors.js';

/** An SPD drafter's files. The caller closes it, and keeps the target's checkpoint open until then. */
export class SpdCheckpoint {
  readonly tracks: number;
  readonly streams: number;
  readonly firstGuess: number | undefined;
  readonly fingerprint: string;
  readonly head: ReturnType<typeof tiedHead>;
  /**
   * The shape and embedder that all tracks share. The vocabulary is the target's once for the main stream, and once
   * more for each lookahead stream.
   */
  readonly part: ModelPart;
  private readonly tensors: SpeculatorTensors;

  constructor(
    source: ModelSource,
    private readonly target: Checkpoint,
  ) {
    const config = ownConfig(source, target);
    const { hiddenSize, vocabSize, contextLength } = target.architecture;
    this.tensors = new SpeculatorTensors(source);
    try {
      const { frequencies = [], ...attention } = ownAttention(config);
      const layers = config.smallCount('num_hidden_layers');
      if (layers % 2 === 1 || attention.heads !== attention.kvHeads)
        throw new OutriderError(
          'DATA_LOSS',
          `${source.name} is damaged: its layers and heads do not make two segments`,
        );
      this.tracks = config.smallCount('tracks');
      this.streams = config.get('streams') === 0 ? 0 : config.smallCount('streams');
      this.firstGuess = firstGuessOf(config);
      this.fingerprint = digest(this.tensors.fingerprint + target.fingerprint);
      this.head = tiedHead({ config, tensors: this.tensors, target });
      const layer = { attentionNorm: '', qkv: [''], out: '', mlpNorm: '', up: ['', ''], down: '' } as const;
      const architecture: Architecture = {
        ...target.architecture,
        ...attention,
        hiddenSize,
        contextLength,
        norm: 'rms',
        activation: 'silu',
        vocabSize: vocabSize * (1 + this.streams),
        mlpSize: this.tensors.rowsOf('layers.0.mlp.up_proj'),
        positions: { kind: 'rotary', frequencies },
        layers: new Array(layers).fill(layer),
      };
      this.part = {
        architecture,
        embedder: new Embedder(architecture, this.embedding(attention.epsilon)),
        split: 'tracks',
      };
      // This reads no matrix, and finds any that is missing or misshapen.
      for (let track = 0; track < this.tracks; track++) this.partsOf(track);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** The weights of one track. The first track also has the norm and the bridge that lead to the head. */
  partsOf(track: number): NamedWeights {
    const { tensors, head } = this;
    const model = this.part.architecture;
    const width = model.hiddenSize;
    const layers = model.layers.flatMap((_, layer) => {
      const module = `layers.${layer * this.tracks + track}`;
      return [
        tensors.attention(`${layer}`, module, model, width, width),
        tensors.mlp(`${layer}`, `${module}.mlp`, `${module}.post_attention_layernorm`, width),
        { vectors: { [`${layer}.qkv.gain`]: tensors.vector(`${module}.input_layernorm.weight`, width) } },
      ];
    });
    if (track > 0) return allOf(...layers);
    return allOf(...layers, {
      matrices: { bridge: balanced(tensors.linear('bridge', width, width), head.balance) },
      vectors: { 'head.gain': tensors.vector('norm.weight', width) },
    });
  }

  close(): void {
    this.tensors.close();
  }

  private embedding(epsilon: number): (token: number) => Float32Array {
    const table = tableOf(this.target, 'embedding');
    const [gains, offsets] = ['stream_gains', 'stream_offsets'].map((name) =>
      Array.from({ length: this.streams }, (_, stream) => this.tensors.vector(`${name}.${stream}`, table.columns)),
    );
    return (token) => {
      const row = table.read(token % table.rows, 1);
      const stream = Math.floor(token / table.rows) - 1;
      const size = Math.sqrt(row.reduce((sum, value) => sum + value * value, 0) / row.length + epsilon);
      const gain = gains![stream];
      const offset = offsets![stream];
      for (let i = 0; i < row.length; i++) row[i] = (row[i]! / size) * (gain?.[i] ?? 1) + (offset?.[i] ?? 0);
      return row;
    };
  }
}
