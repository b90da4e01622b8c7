// Speculators and the early exit on the kernels. Each block computes its result as it is called.

import { type Activation, type Heads, kvWidth } from '../../model/families/architecture.js';
import type { AttentionCache } from '../../model/speculator/attention.js';
import { Blocks, type NetworkDefinition } from '../../model/speculator/blocks.js';
import { PORTS } from '../../model/speculator/design.js';
import type { StoredWeights } from '../../model/weights/weight-file.js';
import type { Network, NetworkTensor } from '../engine.js';
import { ACTIVATION_CODES, type Kernels } from './addon.js';
import { MappedWeights } from './mapped-weights.js';

/** Rows of `width` numbers. No block changes the values that it is given. */
interface Rows {
  readonly data: Float32Array;
  readonly width: number;
}

const countOf = ({ data, width }: Rows) => data.length / width;
const rowOf = ({ data, width }: Rows, row: number) => data.subarray(row * width, (row + 1) * width);
const blank = (count: number, width: number): Rows => ({ data: new Float32Array(count * width), width });
const copyOf = ({ data, width }: Rows): Rows => ({ data: data.slice(), width });

class EagerBlocks extends Blocks<Rows> {
  readonly outputs: Record<string, Float32Array> = {};

  constructor(
    private readonly kernels: Kernels,
    private readonly weights: MappedWeights,
    private readonly ports: Record<string, NetworkTensor>,
  ) {
    super(weights.manifest);
  }

  input(port: string): Rows {
    const { data, dims } = this.ports[port]!;
    return { data: data as Float32Array, width: dims.at(-1)! };
  }

  output(port: string, x: Rows): void {
    this.outputs[port] = x.data;
  }

  stored(name: string, width: number): Rows {
    return { data: this.weights.vector(name)!, width };
  }

  linear(name: string, x: Rows): Rows {
    const linear = this.weights.linear(name);
    const output = blank(countOf(x), linear.outputs);
    linear.multiply(x.data, output.data);
    return output;
  }

  add(first: Rows, ...rest: Rows[]): Rows {
    const sum = copyOf(first);
    for (const { data } of rest) this.kernels.add(sum.data, data);
    return sum;
  }

  standardise(name: string, x: Rows): Rows {
    const result = copyOf(x);
    this.kernels.scale(result.data, this.weights.vector(`${name}.gain`)!);
    this.kernels.add(result.data, this.weights.vector(`${name}.offset`)!);
    return result;
  }

  norm(name: string, x: Rows, epsilon: number, kind: 'rms' | 'layer' = 'rms'): Rows {
    const { weights } = this;
    const normed = blank(countOf(x), x.width);
    this.kernels.normalise(
      x.data,
      weights.vector(`${name}.gain`)!,
      weights.vector(`${name}.offset`),
      epsilon,
      kind === 'layer',
      normed.data,
    );
    return normed;
  }

  clip(x: Rows, limit: number): Rows {
    const { data } = copyOf(x);
    for (let i = 0; i < data.length; i++) if (Math.abs(data[i]!) > limit) data[i] = Math.sign(data[i]!) * limit;
    return { data, width: x.width };
  }

  activate(activation: Activation, x: Rows, gated = false): Rows {
    const output = blank(countOf(x), gated ? x.width / 2 : x.width);
    this.kernels.activate(ACTIVATION_CODES[activation], x.data, output.width, gated, output.data);
    return output;
  }

  join(values: readonly Rows[]): Rows {
    const joined = blank(
      countOf(values[0]!),
      values.reduce((sum, { width }) => sum + width, 0),
    );
    for (let row = 0, at = 0; row < countOf(joined); row++) {
      for (const part of values) {
        joined.data.set(rowOf(part, row), at);
        at += part.width;
      }
    }
    return joined;
  }

  split(x: Rows, widths: readonly number[]): Rows[] {
    const parts = widths.map((width) => blank(countOf(x), width));
    for (let row = 0, at = 0; row < countOf(x); row++) {
      for (const { data, width } of parts) {
        data.set(x.data.subarray(at, at + width), row * width);
        at += width;
      }
    }
    return parts;
  }

  stack(x: Rows, below: Rows): Rows {
    const stacked = blank(countOf(x) + countOf(below), x.width);
    stacked.data.set(x.data);
    stacked.data.set(below.data, x.data.length);
    return stacked;
  }

  lastRow(x: Rows): Rows {
    return { data: rowOf(x, countOf(x) - 1), width: x.width };
  }

  reshape({ data }: Rows, width: number): Rows {
    return { data, width };
  }

  drafting(x: Rows): Rows {
    const rows = this.ports[PORTS.drafting]!.data;
    const picked = blank(rows.length, x.width);
    for (const [index, row] of rows.entries()) picked.data.set(rowOf(x, row), index * x.width);
    return picked;
  }

  rotate({ name, frequencies }: AttentionCache, x: Rows, heads: number): Rows {
    if (!frequencies) return x;
    const turned = copyOf(x);
    this.kernels.rotate(
      turned.data,
      x.width,
      heads,
      this.input(PORTS.cos(name)).data,
      this.input(PORTS.sin(name)).data,
    );
    return turned;
  }

  selfAttention(attentionCache: AttentionCache, qkv: Rows): Rows {
    const { name, heads, kvHeads, headSize, tensor } = attentionCache;
    const turned = this.rotate(attentionCache, this.normaliseHeads(attentionCache, qkv), heads + kvHeads);
    const [queries, keys, values] = this.split(turned, [
      heads * headSize,
      kvWidth(attentionCache),
      kvWidth(attentionCache),
    ]);
    this.input(PORTS.appended(tensor)).data.set(keys!.data);
    this.input(PORTS.appended(tensor + 1)).data.set(values!.data);
    const asking = attentionCache.writtenBy === 'every row' ? this.drafting(queries!) : queries!;
    return this.attend(attentionCache, asking, this.input(PORTS.mask(name)).data);
  }

  crossAttention(attentionCache: AttentionCache, query: Rows): Rows {
    return this.attend(attentionCache, query, undefined);
  }

  groupAttention({ heads, headSize }: Heads, qkv: Rows, size: number): Rows {
    const width = heads * headSize;
    const [queries, keys, values] = this.split(qkv, [width, width, width]);
    const attended = blank(countOf(qkv), width);
    for (let group = 0; group * size < countOf(qkv); group++) {
      const own = (x: Rows) => rowOf(this.reshape(x, size * width), group);
      this.kernels.attendDense(
        heads,
        heads,
        headSize,
        own(queries!),
        own(keys!),
        own(values!),
        undefined,
        own(attended),
      );
    }
    return attended;
  }

  private normaliseHeads({ name, heads, kvHeads, epsilon }: AttentionCache, qkv: Rows): Rows {
    const queryGain = this.weights.vector(`${name}.head_norm.0`);
    const keyGain = this.weights.vector(`${name}.head_norm.1`);
    if (!queryGain) return qkv;
    const normed = copyOf(qkv);
    this.kernels.normaliseHeads(normed.data, qkv.width, 0, heads, queryGain, epsilon);
    if (keyGain) this.kernels.normaliseHeads(normed.data, qkv.width, heads, kvHeads, keyGain, epsilon);
    return normed;
  }

  private attend(
    { name, heads, kvHeads, headSize, tensor }: AttentionCache,
    queries: Rows,
    mask: Float32Array | undefined,
  ): Rows {
    const keys = this.input(PORTS.cache(tensor)).data;
    const values = this.input(PORTS.cache(tensor + 1)).data;
    const attended = blank(countOf(queries), queries.width);
    this.kernels.attendDense(heads, kvHeads, headSize, queries.data, keys, values, mask, attended.data);
    return this.linear(`${name}.out`, attended);
  }
}

export function loadNativeNetwork(stored: StoredWeights, define: NetworkDefinition, kernels: Kernels): Network {
  const weights = new MappedWeights(kernels, stored);
  return {
    run(inputs, appended) {
      const blocks = new EagerBlocks(kernels, weights, { ...inputs, ...appended });
      define(blocks);
      return blocks.outputs;
    },
    release: () => weights.release(),
  };
}
