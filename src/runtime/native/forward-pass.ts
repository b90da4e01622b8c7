// The decoder's forward pass: a few calls of the kernels for each layer.
import { type Embedder, type HiddenState, type Rotations, rotationsOf } from '../../model/embedder.js';
import {
  type Architecture,
  type Experts,
  groupSize,
  isGated,
  kvWidth,
  type Rotary,
  rotaryIn,
  windowIn,
} from '../../model/families/architecture.js';
import type { PassInput, Row } from '../kv-cache.js';
import { type ForwardPass, keepState } from '../model.js';
import type { Stage } from '../stages.js';
import { ACTIVATION_CODES, type Kernels, type PageShape, uninitialised } from './addon.js';
import { type Batch, batchOf } from './batch.js';
import { planVisits } from './experts.js';
import type { MappedWeights } from './mapped-weights.js';

/** What a pass needs of its model. */
export interface LoadedDecoder {
  readonly architecture: Architecture;
  readonly embedder: Embedder;
  readonly weights: MappedWeights;
  readonly kernels: Kernels;
  readonly pageShape: PageShape;
  /** The layers whose incoming hidden states are kept beside the cache, as in `ModelOptions.states`. */
  readonly states: readonly number[];
  readonly taps: boolean;
}

export class NativeForwardPass implements ForwardPass {
  readonly hidden: HiddenState;
  logits: Float32Array | undefined;
  readonly taps = new Map<string, Float32Array>();
  private readonly rows: readonly Row[];
  /** The tables for each window, and the angles for each set of frequencies. Most models have one of each. */
  private readonly batches = new Map<number, Batch>();
  private readonly rotations = new Map<Rotary, Rotations>();
  /** The gain of a norm that the update has yet to go through. Shards must sum their updates first. */
  private postNorm: Float32Array | undefined;
  /** Working memory that every layer reuses. Each buffer has a row for each row of the pass, or in a mixture for each visit. */
  private readonly buffers: Record<'normed' | 'qkv' | 'attended' | 'up' | 'activated' | 'visits', Float32Array>;

  constructor(
    private readonly decoder: LoadedDecoder,
    private readonly inputs: readonly PassInput[],
  ) {
    const { architecture, embedder, weights } = decoder;
    const { hiddenSize, heads, headSize, mlpSize, experts } = architecture;
    const { rows } = this.batchFor(0);
    this.rows = rows;
    this.hidden = embedder.embed(rows);
    const mlpRows = rows.length * (experts?.active ?? 1);
    this.buffers = {
      normed: uninitialised(rows.length * hiddenSize),
      qkv: uninitialised(rows.length * weights.linear('0.qkv').outputs),
      attended: uninitialised(rows.length * heads * headSize),
      up: uninitialised(mlpRows * mlpSize * (isGated(architecture) ? 2 : 1)),
      activated: uninitialised(mlpRows * mlpSize),
      visits: uninitialised(experts ? mlpRows * hiddenSize : 0),
    };
  }

  run({ from, to, ending, reduces }: Stage): void {
    const trackStart = ending === 'track' ? this.hiddenSum() : undefined;
    for (let block = from; block < to; block++) {
      if (block % 2 === 0) this.attention(block >> 1);
      else this.mlp(block >> 1);
      if (this.decoder.architecture.layers[block >> 1]!.postNorms)
        this.postNorm = this.decoder.weights.vector(`${block >> 1}.post_norm.${block % 2}`);
    }
    if (!reduces) this.finishUpdate();
    if (ending === 'head') this.head();
    if (trackStart) this.handOverTrack(trackStart);
  }

  private batchFor(layer: number): Batch {
    const window = windowIn(this.decoder.architecture, layer);
    if (!this.batches.has(window)) this.batches.set(window, batchOf(this.inputs, window));
    return this.batches.get(window)!;
  }

  private rotationsFor(layer: number): Rotations | undefined {
    const rotary = rotaryIn(this.decoder.architecture, layer);
    if (rotary && !this.rotations.has(rotary)) {
      const positions = this.rows.map(({ position }) => position);
      this.rotations.set(rotary, rotationsOf(rotary.frequencies, positions));
    }
    return rotary && this.rotations.get(rotary);
  }

  private attention(layer: number): void {
    const { kernels, weights, pageShape, architecture: model } = this.decoder;
    const { heads, kvHeads, headSize, epsilon } = model;
    const { places, pages, sights, extras } = this.batchFor(layer);
    const rotations = this.rotationsFor(layer);
    const { qkv, attended } = this.buffers;
    // A row of qkv is its queries, its keys and its values.
    const keysAt = heads * headSize;
    const valuesAt = keysAt + kvWidth(model);
    const width = valuesAt + kvWidth(model);

    this.project(`${layer}.qkv`, this.norm(`${layer}.qkv`, layer), qkv);
    if (model.layers[layer]!.headNorms) {
      kernels.normaliseHeads(qkv, width, 0, heads, weights.vector(`${layer}.head_norm.0`)!, epsilon);
      kernels.normaliseHeads(qkv, width, heads, kvHeads, weights.vector(`${layer}.head_norm.1`)!, epsilon);
    }
    if (rotations) kernels.rotate(qkv, width, heads + kvHeads, rotations.cos, rotations.sin);
    // Attention reads the new keys and values back from the cache, so they are rounded as they will be in later passes.
    kernels.writeCache(pageShape, 2 * layer, places, qkv, width, keysAt);
    kernels.writeCache(pageShape, 2 * layer + 1, places, qkv, width, valuesAt);
    kernels.attendPaged(pageShape, layer, pages, sights, extras, qkv, width, groupSize(model), attended);
    this.project(`${layer}.out`, attended, this.hidden.update);
  }

  private mlp(layer: number): void {
    const { kernels, architecture: model } = this.decoder;
    const { up, activated } = this.buffers;
    const normed = this.norm(`${layer}.up`);
    if (model.experts) {
      this.mixture(layer, normed, model.experts);
      return;
    }
    this.project(`${layer}.up`, normed, up);
    kernels.activate(ACTIVATION_CODES[model.activation], up, model.mlpSize, isGated(model), activated);
    this.project(`${layer}.down`, activated, this.hidden.update);
  }

  private mixture(layer: number, normed: Float32Array, experts: Experts): void {
    const { kernels, weights, taps, architecture: model } = this.decoder;
    const { hiddenSize, mlpSize } = model;
    const { up, activated, visits } = this.buffers;
    if (taps) this.taps.set(`${layer}.up`, normed.slice());
    const scores = new Float32Array(this.rows.length * experts.count);
    weights.linear(`${layer}.up.router`).multiply(normed, scores);
    const { counts, rows, places, shares } = planVisits(scores, experts);
    for (let visit = 0; visit < rows.length; visit++)
      visits.set(normed.subarray(rows[visit]! * hiddenSize, (rows[visit]! + 1) * hiddenSize), visit * hiddenSize);
    weights.linear(`${layer}.up`).multiplyExperts(counts, visits, up);
    kernels.activate(ACTIVATION_CODES[model.activation], up, mlpSize, isGated(model), activated);
    weights.linear(`${layer}.down`).multiplyExperts(counts, activated, visits);
    kernels.mixRows(visits, hiddenSize, places, shares, this.hidden.update);
    this.scaleOutput(`${layer}.down`, this.hidden.update);
  }

  /**
   * Computes the logits. A quantised head was centred, and its mean is added back here, in f32. An SPD drafter has a
   * linear bridge before its head.
   */
  private head(): void {
    const { kernels, weights, architecture: model } = this.decoder;
    const { matrices } = weights.manifest;
    const normed = this.norm('head', model.layers.length);
    let count = 0;
    for (const [index, row] of this.rows.entries())
      if (row.logits)
        normed.copyWithin(count++ * model.hiddenSize, index * model.hiddenSize, (index + 1) * model.hiddenSize);
    const asking = normed.subarray(0, count * model.hiddenSize);
    const projected = (name: string, x: Float32Array) =>
      this.project(name, x, uninitialised(count * weights.linear(name).outputs));
    const final = 'bridge' in matrices ? projected('bridge', asking) : asking;
    this.logits = projected('head', final);
    if ('head.mean' in matrices) kernels.addToRows(this.logits, projected('head.mean', final));
  }

  /** Adds the update to the residual, and normalises the sum for a projection. The sum is the state before `layer`. */
  private norm(projection: string, layer = -1): Float32Array {
    const { kernels, weights, states, architecture: model } = this.decoder;
    const { residual, update } = this.hidden;
    const { normed } = this.buffers;
    this.finishUpdate();
    kernels.add(residual, update);
    if (states.includes(layer)) keepState(this.inputs, states.indexOf(layer), residual);
    const gain = weights.vector(`${projection}.gain`)!;
    kernels.normalise(
      residual,
      gain,
      weights.vector(`${projection}.offset`),
      model.epsilon,
      model.norm === 'layer',
      normed,
    );
    return normed;
  }

  /** Multiplies `x` by a projection. Smoothing, where the projection has it, changes `x` in place. */
  private project(name: string, x: Float32Array, output: Float32Array): Float32Array {
    const { kernels, weights, taps } = this.decoder;
    if (taps) this.taps.set(name, x.slice());
    const smoothing = weights.vector(`${name}.smoothing`);
    if (smoothing) kernels.scale(x, smoothing);
    weights.linear(name).multiply(x, output);
    this.scaleOutput(name, output);
    return output;
  }

  private scaleOutput(name: string, output: Float32Array): void {
    const factors = this.decoder.weights.vector(`${name}.output_scale`);
    if (factors) this.decoder.kernels.scale(output, factors);
  }

  private finishUpdate(): void {
    const { kernels, architecture } = this.decoder;
    const { update } = this.hidden;
    if (this.postNorm) kernels.normalise(update, this.postNorm, undefined, architecture.epsilon, false, update);
    this.postNorm = undefined;
  }

  private hiddenSum(): Float32Array {
    const sum = this.hidden.residual.slice();
    this.decoder.kernels.add(sum, this.hidden.update);
    return sum;
  }

  /**
   * Ends a segment of an SPD drafter's track. The update becomes all that the track added since `start`, which the
   * tracks then sum.
   */
  private handOverTrack(start: Float32Array): void {
    const { residual, update } = this.hidden;
    const end = this.hiddenSum();
    for (let i = 0; i < end.length; i++) update[i] = end[i]! - start[i]!;
    residual.set(start);
  }
}
