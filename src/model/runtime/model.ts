import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { CPU, type Device, isPortable, keepsCache } from '../device.js';
import { type Architecture, kvWidth } from '../families/architecture.js';
import { type GraphShape, PORTS } from '../graph/ports.js';
import { buildSegment } from '../graph/transformer.js';
import { type Collective, type Part, type Stage, stagesOf, wholeOf } from '../shards/part.js';
import type { StoredWeights } from '../weights/weight-file.js';
import { DevicePool } from './device-pool.js';
import { exactSlot } from './exactness.js';
import { CacheMeter, KvCache } from './kv-cache.js';
import { type Layout, type PassEntry, PassLayout } from './pass-layout.js';
import { PortableLayout } from './portable-layout.js';
import { Program } from './program.js';
import { type Placement, SCRATCH_SLOTS, SequenceCache } from './sequence-cache.js';
import type { Fetches, Tensor } from './session.js';

export interface ModelOptions extends Pick<GraphShape, 'sequences' | 'exact'> {
  readonly states?: readonly number[];
  readonly threads: number;
  readonly device?: Device | undefined;
  readonly taps?: boolean;
  /** The layers before which a pass stops for its hook, rising. */
  readonly cuts?: readonly number[];
  /** The other shards, if this is one. */
  readonly group?: Collective | undefined;
}

/** The hidden state before `layer`, for every row of the pass: the sum of these two. A hook may change them. */
export interface Cut {
  readonly layer: number;
  readonly residual: Float32Array;
  readonly update: Float32Array;
}

export interface PassResult {
  /** For each entry, a row of logits for each of its rows that asked. Only a group's first shard gets any. */
  readonly logits: Float32Array[][];
  /** Each projection's input, if the model was loaded with taps. */
  readonly taps: Map<string, Float32Array>;
  /** The time inside ONNX Runtime, and waiting for other shards. */
  readonly ms: number;
}

const floats = (tensor: Tensor | undefined) => tensor!.data as Float32Array;

/** A loaded decoder, or one shard of one. It reads embeddings from its checkpoint, which must stay open until it is released. */
export class Model {
  readonly architecture: Architecture;
  readonly caches = new CacheMeter();
  private readonly stages: (Stage & { program: Program; outputs: Fetches })[] = [];
  private readonly fourBits: boolean;
  private readonly pool: DevicePool | undefined;

  private constructor(
    private readonly part: Part,
    readonly weights: StoredWeights,
    readonly shape: GraphShape,
    readonly group: Collective | undefined,
  ) {
    const model = part.architecture;
    this.architecture = model;
    this.fourBits = Object.values(weights.manifest.matrices).some(({ format }) => format === 'block4');
    this.pool = keepsCache(shape.device)
      ? new DevicePool(2 * model.layers.length, kvWidth(model), this.caches)
      : undefined;
    if (group?.observer) this.caches.observers.push(group.observer);
  }

  static async load(source: Checkpoint | Part, weights: StoredWeights, options: ModelOptions): Promise<Model> {
    const { threads, sequences, exact, device = CPU, taps = false, states = [], cuts = [], group } = options;
    const part = 'embedder' in source ? source : wholeOf(source);
    const model = new Model(part, weights, { sequences, exact, taps, states, device }, group);
    for (const stage of stagesOf(part, cuts, 'head' in weights.manifest.matrices)) {
      const graph = buildSegment(part.architecture, weights.manifest, model.shape, stage);
      const outputs = graph.outputNames.filter((name) => !name.startsWith('appended.')).map((name) => [name, null]);
      const program = await Program.open(weights.folder, graph, threads, device);
      model.stages.push({ ...stage, program, outputs: Object.fromEntries(outputs) });
    }
    return model;
  }

  /** What one token takes in a cache. */
  get bytesPerToken(): number {
    const { layers, hiddenSize } = this.architecture;
    return 4 * (2 * layers.length * kvWidth(this.architecture) + this.shape.states.length * hiddenSize);
  }

  /** Whether all of a cache's keys and values are in this process's memory, to be read or written. */
  get holdsCaches(): boolean {
    return !this.group && !this.pool;
  }

  newCache(maxSlots: number): KvCache {
    const { layers, hiddenSize } = this.architecture;
    const extra = this.shape.states.map(() => hiddenSize);
    const tensors = this.pool ? 0 : 2 * layers.length;
    return new KvCache({ tensors, width: kvWidth(this.architecture), extra, maxSlots }, this.caches);
  }

  /** An empty sequence that may grow to `maxLength` tokens. Only address space is taken until it does. */
  newSequence(maxLength = this.architecture.contextLength): SequenceCache {
    const place: Placement =
      this.shape.exact && !isPortable(this.shape.device)
        ? (position, first) => exactSlot(position, first, this.architecture.headSize)
        : (_, first) => first;
    return new SequenceCache(this.newCache(maxLength + SCRATCH_SLOTS), place);
  }

  /** Runs the rows of several sequences at once, and writes their keys and values into their caches. */
  async pass(entries: readonly PassEntry[], hook?: (cut: Cut) => Promise<void>): Promise<PassResult> {
    const { group, part } = this;
    const layout = this.layOut(entries);
    const feeds = Object.assign(layout.feeds, part.embedder.feeds(layout));
    const taps = new Map<string, Float32Array>();
    let [outputs, start] = [{} as Record<string, Tensor>, performance.now()];
    group?.begin(entries);
    if (part.split === 'megatron') await group!.allReduce(floats(feeds[PORTS.residual]));
    for (const { from, to, program, outputs: wanted, reduces, cut } of this.stages) {
      const session = await program.sessionFor(feeds);
      // A layer's attention is its first block.
      outputs = session.run(feeds, Object.assign({}, wanted, ...layout.appended.slice((from + 1) >> 1, (to + 1) >> 1)));
      layout.store?.(outputs);
      this.keepStates(entries, outputs);
      for (const name of this.shape.taps ? Object.keys(this.weights.manifest.matrices) : [])
        if (outputs[PORTS.tap(name)]) taps.set(name, floats(outputs[PORTS.tap(name)]));
      const [residual, update] = [outputs[PORTS.residualOut], outputs[PORTS.updateOut]];
      Object.assign(feeds, { [PORTS.residual]: residual, [PORTS.update]: update });
      if (reduces) await group!.allReduce(floats(update));
      if (cut === undefined || !hook) continue;
      const before = performance.now();
      await hook({ layer: cut, residual: floats(residual), update: floats(update) });
      start += performance.now() - before;
    }
    const logits = await this.logitsOf(entries, outputs[PORTS.logits]);
    group?.end();
    return { logits, taps, ms: performance.now() - start };
  }

  /** One pass over a whole text, with the logits after each of its last `logits` tokens. */
  async read(tokens: readonly number[], logits = tokens.length): Promise<PassResult> {
    const sequence = this.newSequence(tokens.length);
    return this.pass([sequence.append(tokens, logits).takeEntry()]).finally(() => sequence.free());
  }

  release(): void {
    this.pool?.release();
    for (const { program } of this.stages.splice(0)) program.release();
  }

  private layOut(entries: readonly PassEntry[]): Layout {
    const { architecture, shape } = this;
    return isPortable(shape.device)
      ? new PortableLayout(architecture, entries, shape.device.buckets, this.pool)
      : new PassLayout(architecture, shape, entries, this.fourBits);
  }

  private async logitsOf(entries: readonly PassEntry[], output: Tensor | undefined): Promise<Float32Array[][]> {
    if (!output) return [];
    const asking = entries.map(({ rows }) => rows.filter((row) => row.logits));
    const count = asking.flat().length;
    const own = floats(output).subarray(0, count * output.dims[1]!);
    const packed = this.part.split === 'megatron' && count > 0 ? await this.group!.gather(own, count) : own;
    const width = packed.length / count;
    let next = 0;
    return asking.map((rows) => rows.map(() => packed.subarray(next * width, ++next * width)));
  }

  private keepStates(entries: readonly PassEntry[], outputs: Record<string, Tensor>): void {
    const width = this.architecture.hiddenSize;
    for (const [index, layer] of this.shape.states.entries()) {
      const packed = outputs[PORTS.state(layer)]?.data as Float32Array | undefined;
      let next = 0;
      for (const { cache, rows } of packed ? entries : []) {
        for (const { slot } of rows)
          cache.view(cache.shape.tensors + index, slot, slot + 1).set(packed!.subarray(next * width, ++next * width));
      }
    }
  }
}
