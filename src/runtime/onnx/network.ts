// Speculators and the early exit as ONNX graphs.

import { type Activation, type Heads, kvWidth } from '../../model/families/architecture.js';
import type { AttentionCache } from '../../model/speculator/attention.js';
import { Blocks, type NetworkDefinition } from '../../model/speculator/blocks.js';
import { PORTS } from '../../model/speculator/design.js';
import type { StoredWeights } from '../../model/weights/weight-file.js';
import type { Network, NetworkTensor } from '../engine.js';
import { activate } from './graph/activation.js';
import { normaliseHeads } from './graph/attention.js';
import { GraphBuilder, type Value } from './graph/builder.js';
import { multiply } from './graph/products.js';
import { type Feeds, Session, tensor } from './session.js';

class GraphBlocks extends Blocks<Value> {
  constructor(private readonly graph: GraphBuilder) {
    super(graph.manifest);
  }

  input(port: string): Value {
    return this.graph.input(port);
  }

  output(port: string, x: Value): void {
    this.graph.op('Identity', [x], {}, [this.graph.output(port)]);
  }

  stored(name: string, width: number): Value {
    return this.reshape(this.graph.weight(name), width);
  }

  linear(name: string, x: Value): Value {
    return multiply(this.graph, x, name, false);
  }

  add(...values: Value[]): Value {
    return values.reduce((sum, value) => this.graph.op('Add', [sum, value]));
  }

  standardise(name: string, x: Value): Value {
    const { graph } = this;
    return this.add(graph.op('Mul', [x, graph.weight(`${name}.gain`)]), graph.weight(`${name}.offset`));
  }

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

  activate(activation: Activation, x: Value, gated = false): Value {
    return activate(this.graph, activation, x, gated);
  }

  join(values: readonly Value[]): Value {
    return this.graph.op('Concat', values, { axis: 1 });
  }

  /** Splits each row into these widths. A part that has a name among `names` becomes that output of the graph. */
  split(x: Value, widths: readonly number[], names: readonly (Value | undefined)[] = []): Value[] {
    const parts = widths.map((_, index) => names[index] ?? this.graph.fresh());
    this.graph.op('Split', [x, this.graph.constant('int64', widths)], { axis: -1 }, parts);
    return parts;
  }

  stack(x: Value, below: Value): Value {
    return this.graph.op('Concat', [x, below], { axis: 0 });
  }

  lastRow(x: Value): Value {
    return this.graph.op('Gather', [x, this.graph.constant('int64', [-1])]);
  }

  reshape(x: Value, width: number): Value {
    return this.graph.reshape(x, [-1, width]);
  }

  drafting(x: Value, axis = 0): Value {
    return this.graph.op('Gather', [x, this.graph.input(PORTS.drafting, 'int32')], { axis });
  }

  rotate(attentionCache: AttentionCache, x: Value, heads: number): Value {
    const width = heads * attentionCache.headSize;
    return this.reshape(this.rotateBatch(attentionCache, this.batched(x, width), heads), width);
  }

  /**
   * Appends to the cache in place, as graph/attention.ts does: the queries leave the same Splits as the keys and
   * values, so attention runs after the write.
   */
  selfAttention(attentionCache: AttentionCache, qkv: Value): Value {
    const { graph } = this;
    const { name, heads, kvHeads, headSize, tensor } = attentionCache;
    const queries = heads * headSize;
    const keys = kvWidth(attentionCache);
    const [newKeys, newValues] = [tensor, tensor + 1].map((index) => graph.output(PORTS.appended(index)));
    const normed = graph.weight(`${name}.head_norm.0`) ? normaliseHeads(graph, attentionCache, name, qkv) : qkv;
    const [both] = this.split(this.batched(normed, queries + 2 * keys), [queries + keys, keys], [undefined, newValues]);
    const [query] = this.split(
      this.rotateBatch(attentionCache, both!, heads + kvHeads),
      [queries, keys],
      [undefined, newKeys],
    );
    const asking = attentionCache.writtenBy === 'every row' ? this.drafting(query!, 1) : query!;
    return this.attend(attentionCache, asking, graph.input(PORTS.mask(name)));
  }

  crossAttention(attentionCache: AttentionCache, query: Value): Value {
    return this.attend(attentionCache, this.batched(query, attentionCache.heads * attentionCache.headSize), '');
  }

  groupAttention({ heads, headSize }: Heads, qkv: Value, size: number): Value {
    const width = heads * headSize;
    const parts = this.split(this.graph.reshape(qkv, [-1, size, 3 * width]), [width, width, width]);
    return this.reshape(this.graph.op('Attention', parts, { q_num_heads: heads, kv_num_heads: heads }), width);
  }

  /** Reshapes rows by channels into a batch of one. */
  private batched(x: Value, width: number): Value {
    return this.graph.reshape(x, [1, -1, width]);
  }

  private rotateBatch({ name, frequencies }: AttentionCache, x: Value, heads: number): Value {
    if (!frequencies) return x;
    const angles = [PORTS.cos(name), PORTS.sin(name)].map((port) => this.graph.input(port));
    return this.graph.op('RotaryEmbedding', [x, ...angles], { num_heads: heads });
  }

  private attend({ name, heads, kvHeads, headSize, tensor }: AttentionCache, query: Value, mask: Value): Value {
    const { graph } = this;
    const cache = [tensor, tensor + 1].map((index) => graph.input(PORTS.cache(index)));
    const attended = graph.op('Attention', [query, ...cache, mask], { q_num_heads: heads, kv_num_heads: kvHeads });
    return this.linear(`${name}.out`, this.reshape(attended, heads * headSize));
  }
}

function feedsOf(tensors: Record<string, NetworkTensor>): Feeds {
  const feeds: Feeds = {};
  for (const [name, { data, dims }] of Object.entries(tensors))
    feeds[name] = tensor(data instanceof Int32Array ? 'int32' : 'float32', data, dims);
  return feeds;
}

export async function loadOnnxNetwork(
  weights: StoredWeights,
  define: NetworkDefinition,
  threads: number,
): Promise<Network> {
  const graph = new GraphBuilder(weights.manifest);
  define(new GraphBlocks(graph));
  const session = await Session.open(weights.folder, graph.serialise(), threads);
  const wanted = Object.fromEntries(graph.outputNames.map((name) => [name, null]));
  return {
    run(inputs, appended = {}) {
      const outputs = session.run(feedsOf(inputs), { ...wanted, ...feedsOf(appended) });
      return Object.fromEntries(Object.entries(outputs).map(([name, { data }]) => [name, data as Float32Array]));
    },
    release: () => session.release(),
  };
}
