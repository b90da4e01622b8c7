// The pieces of a speculator's graphs. A pass is for one sequence, and values are rows by channels.
import { type Activation, kvWidth } from '../families/architecture.js';
import { FORMATS } from '../formats/index.js';
import { activate } from '../graph/activation.js';
import { normaliseHeads } from '../graph/attention.js';
import type { GraphBuilder, Value } from '../graph/builder.js';
import { type Memory, PORTS } from './design.js';

export class Blocks {
  constructor(readonly graph: GraphBuilder) {}

  has(name: string): boolean {
    return name in this.graph.manifest.matrices || `${name}.gain` in this.graph.manifest.tensors;
  }

  linear(name: string, x: Value): Value {
    return FORMATS[this.graph.manifest.matrices[name]!.format].multiply(this.graph, x, name, false);
  }

  add(...values: Value[]): Value {
    return values.reduce((sum, value) => this.graph.op('Add', [sum, value]));
  }

  join(values: readonly Value[], axis = 1): Value {
    return this.graph.op('Concat', values, { axis });
  }

  split(x: Value, widths: readonly number[], names: readonly (Value | undefined)[] = []): Value[] {
    const parts = widths.map((_, index) => names[index] ?? this.graph.fresh());
    this.graph.op('Split', [x, this.graph.constant('int64', widths)], { axis: -1 }, parts);
    return parts;
  }

  /** Keeps the rows that draft. */
  drafting(x: Value, axis = 0): Value {
    return this.graph.op('Gather', [x, this.graph.input(PORTS.drafting, 'int32')], { axis });
  }

  /** With the vectors NAME.gain and, if there is one, NAME.offset. */
  norm(name: string, x: Value, epsilon: number, kind: 'rms' | 'layer' = 'rms'): Value {
    const { graph } = this;
    const type = kind === 'rms' ? 'RMSNormalization' : 'LayerNormalization';
    const normed = graph.op(type, [x, graph.weight(`${name}.gain`)], { epsilon: { float: epsilon } });
    const offset = graph.weight(`${name}.offset`);
    return offset ? this.add(normed, offset) : normed;
  }

  clip(x: Value, limit: number): Value {
    return this.graph.op('Clip', [x, ...[-limit, limit].map((value) => this.graph.constant('float32', [value], []))]);
  }

  /** `x` plus the MLP of its norm: NAME.up with the norm of that name, then NAME.down. */
  mlp(name: string, x: Value, epsilon: number, activation: Activation = 'silu', kind?: 'rms' | 'layer'): Value {
    const { matrices } = this.graph.manifest;
    const up = this.linear(`${name}.up`, this.norm(`${name}.up`, x, epsilon, kind));
    const gated = matrices[`${name}.up`]!.rows > matrices[`${name}.down`]!.columns;
    return this.add(x, this.linear(`${name}.down`, activate(this.graph, activation, up, gated)));
  }

  /** Turns `heads` heads of [1, rows, channels]. */
  rotate({ name, frequencies }: Memory, x: Value, heads: number): Value {
    if (!frequencies) return x;
    const angles = [PORTS.cos(name), PORTS.sin(name)].map((port) => this.graph.input(port));
    return this.graph.op('RotaryEmbedding', [x, ...angles], { num_heads: heads });
  }

  /** Rows by channels, as a batch of one. */
  batched(x: Value, width: number): Value {
    return this.graph.reshape(x, [1, -1, width]);
  }

  /**
   * Appends to the cache in place, as graph/attention.ts does: the queries leave the same Splits as the keys and
   * values, so attention runs after the write. The result is for the drafting rows.
   */
  selfAttention(memory: Memory, qkv: Value): Value {
    const { graph } = this;
    const { name, heads, kvHeads, headSize, tensor } = memory;
    const [queries, keys] = [heads * headSize, kvWidth(memory)];
    const [newKeys, newValues] = [tensor, tensor + 1].map((index) => graph.output(PORTS.appended(index)));
    const normed = graph.weight(`${name}.head_norm.0`) ? normaliseHeads(graph, memory, name, qkv) : qkv;
    const [both] = this.split(this.batched(normed, queries + 2 * keys), [queries + keys, keys], [undefined, newValues]);
    const [query] = this.split(this.rotate(memory, both!, heads + kvHeads), [queries, keys], [undefined, newKeys]);
    const asking = memory.writtenBy === 'every row' ? this.drafting(query!, 1) : query!;
    return this.attend(memory, asking, graph.input(PORTS.mask(name)));
  }

  /** Attends to the cache, and projects the result with NAME.out. */
  attend({ name, heads, kvHeads, headSize, tensor }: Memory, query: Value, mask: Value = ''): Value {
    const { graph } = this;
    const cache = [tensor, tensor + 1].map((index) => graph.input(PORTS.cache(index)));
    const attended = graph.op('Attention', [query, ...cache, mask], { q_num_heads: heads, kv_num_heads: kvHeads });
    return this.linear(`${name}.out`, graph.reshape(attended, [-1, heads * headSize]));
  }
}
