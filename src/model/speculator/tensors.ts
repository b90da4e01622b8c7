import { INTEGERS } from '../checkpoint/safetensors.js';
import { TensorFiles } from '../checkpoint/tensor-files.js';
import type { Heads } from '../families/architecture.js';
import { kvWidth } from '../families/architecture.js';
import { damaged } from '../files.js';
import { mapRows, storedMatrix } from '../weights/matrix.js';
import { join, type LinearWeights } from '../weights/projections.js';
import type { NamedWeights } from './design.js';

/** A speculator's tensors, by PyTorch's names for its modules. */
export class SpeculatorTensors extends TensorFiles {
  rowsOf(module: string): number {
    const name = `${module}.weight`;
    return this.tensor(name, undefined, this.has(`${name}_scale`) ? INTEGERS : undefined).shape[0] ?? 0;
  }

  optional(name: string, length: number): Float32Array | undefined {
    return this.has(name) ? this.vector(name, length) : undefined;
  }

  /** Reads a linear module. A matrix that is stored in 8 bits has a scale for each row, in MODULE.weight_scale. */
  linear(module: string, rows: number, columns: number): LinearWeights {
    const scales = this.optional(`${module}.weight_scale`, rows);
    const stored = storedMatrix(this.tensor(`${module}.weight`, [rows, columns], scales && INTEGERS));
    const rescale = (row: Float32Array, index: number) => {
      for (let i = 0; i < row.length; i++) row[i]! *= scales![index]!;
    };
    return { matrix: scales ? mapRows(stored, rescale) : stored, bias: this.optional(`${module}.bias`, rows) };
  }

  /** Reads a list of the target's token ids. With `offsets`, the tensor holds each id less its index. */
  tokens(name: string, vocabSize: number, offsets = false): Int32Array {
    const { shape, read } = this.tensor(name, undefined, INTEGERS);
    const tokens = Int32Array.from(read(0, shape[0] ?? 0), (value, index) => value + (offsets ? index : 0));
    if (tokens.length > 0 && tokens.every((token) => token >= 0 && token < vocabSize)) return tokens;
    throw damaged(this.source.name, `${name} must hold tokens of the target's ${vocabSize}`);
  }

  /** A Llama layer's attention under `module`, as NAME.qkv and NAME.out. */
  attention(name: string, module: string, shape: Heads, inputs: number, outputs: number): NamedWeights {
    const queries = shape.heads * shape.headSize;
    const keys = kvWidth(shape);
    const at = `${module}.self_attn`.replace(/^\./, '');
    const qkv = [...'qkv'].map((part) => this.linear(`${at}.${part}_proj`, part === 'q' ? queries : keys, inputs));
    return {
      matrices: { [`${name}.qkv`]: join(qkv), [`${name}.out`]: this.linear(`${at}.o_proj`, outputs, queries) },
      vectors: {
        [`${name}.head_norm.0`]: this.optional(`${at}.q_norm.weight`, shape.headSize),
        [`${name}.head_norm.1`]: this.optional(`${at}.k_norm.weight`, shape.headSize),
      },
    };
  }

  /** A gated MLP and the norm before it, as NAME.up and NAME.down. */
  mlp(name: string, module: string, norm: string, width: number): NamedWeights {
    const inner = this.rowsOf(`${module}.up_proj`);
    const up = join(['gate', 'up'].map((part) => this.linear(`${module}.${part}_proj`, inner, width)));
    return {
      matrices: { [`${name}.up`]: up, [`${name}.down`]: this.linear(`${module}.down_proj`, width, inner) },
      vectors: { [`${name}.up.gain`]: this.vector(`${norm}.weight`, width) },
    };
  }

  /** The gain and offset that standardise a quantity, as x × gain + offset, from its mean and spread in training. */
  standardiser(observation: string, width: number): { gain: Float32Array; offset: Float32Array } {
    const gain = this.vector(`scale.${observation}.spread`, width).map((spread) => 1 / spread);
    return { gain, offset: this.vector(`scale.${observation}.mean`, width).map((mean, i) => -mean * gain[i]!) };
  }
}

/** Merges sets of weights into one. */
export function allOf(...parts: readonly Partial<NamedWeights>[]): NamedWeights {
  return {
    matrices: Object.assign({}, ...parts.map(({ matrices }) => matrices)),
    vectors: Object.assign({}, ...parts.map(({ vectors }) => vectors)),
  };
}
