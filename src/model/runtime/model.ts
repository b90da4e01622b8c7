import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { type Architecture, kvWidth } from '../families/architecture.js';
import { type GraphShape, PORTS, type Segment } from '../graph/ports.js';
import { buildSegment } from '../graph/transformer.js';
import type { StoredWeights } from '../weights/weight-file.js';
import { Embedder } from './embedder.js';
import { exactSlot } from './exactness.js';
import { CacheMeter, KvCache } from './kv-cache.js';
import { type PassEntry, PassLayout } from './pass-layout.js';
import { type Placement, SCRATCH_SLOTS, SequenceCache } from './sequence-cache.js';
import { type Fetches, Session, type Tensor } from './session.js';

export interface ModelOptions extends Omit<GraphShape, 'taps' | 'states'> {
  readonly states?: readonly number[];
  readonly threads: number;
  readonly taps?: boolean;
  /** The layers before which a pass stops for its hook, rising. */
  readonly cuts?: readonly number[];
}

/** The hidden state before `layer`, for every row of the pass: the sum of these two. A hook may change them. */
export interface Cut {
  readonly layer: number;
  readonly residual: Float32Array;
  readonly update: Float32Array;
}

export interface PassResult {
  /** For each entry, a row of logits for each of its rows that asked. */
  readonly logits: Float32Array[][];
  /** Each projection's input, if the model was loaded with taps. */
  readonly taps: Map<string, Float32Array>;
  /** The time inside ONNX Runtime. */
  readonly ms: number;
}

/** A loaded decoder. It reads embeddings from its checkpoint, which must stay open until it is released. */
export class Model {
  readonly architecture: Architecture;
  readonly caches = new CacheMeter();
  private readonly embedder: Embedder;
  private readonly segments: (Segment & { session: Session })[] = [];
  private readonly fourBits: boolean;

  private constructor(
    checkpoint: Checkpoint,
    readonly weights: StoredWeights,
    readonly shape: GraphShape,
  ) {
    this.architecture = checkpoint.architecture;
    this.embedder = new Embedder(checkpoint);
    this.fourBits = Object.values(weights.manifest.matrices).some(({ format }) => format === 'block4');
  }

  static async load(checkpoint: Checkpoint, weights: StoredWeights, options: ModelOptions): Promise<Model> {
    const { threads, sequences, exact, taps = false, states = [], cuts = [] } = options;
    const model = new Model(checkpoint, weights, { sequences, exact, taps, states });
    for (const [index, to] of [...cuts, model.architecture.layers.length].entries()) {
      const segment = { from: cuts[index - 1] ?? 0, to };
      const graph = buildSegment(model.architecture, weights.manifest, model.shape, segment);
      model.segments.push({ ...segment, session: await Session.open(weights.folder, graph, threads) });
    }
    return model;
  }

  /** What one token takes in a cache. */
  get bytesPerToken(): number {
    const { layers, hiddenSize } = this.architecture;
    return 4 * (2 * layers.length * kvWidth(this.architecture) + this.shape.states.length * hiddenSize);
  }

  /** An empty sequence that may grow to `maxLength` tokens. Only address space is taken until it does. */
  newSequence(maxLength = this.architecture.contextLength): SequenceCache {
    const { layers, headSize } = this.architecture;
    const shape = {
      tensors: 2 * layers.length,
      width: kvWidth(this.architecture),
      extra: this.shape.states.map(() => this.architecture.hiddenSize),
      maxSlots: maxLength + SCRATCH_SLOTS,
    };
    const place: Placement = this.shape.exact
      ? (position, first) => exactSlot(position, first, headSize)
      : (_, first) => first;
    return new SequenceCache(new KvCache(shape, this.caches), place);
  }

  /** Runs the rows of several sequences at once, and writes their keys and values into their caches. */
  async pass(entries: readonly PassEntry[], hook?: (cut: Cut) => Promise<void>): Promise<PassResult> {
    const layout = new PassLayout(this.architecture, this.shape, entries, this.fourBits);
    const feeds = Object.assign(layout.feeds, this.embedder.feeds(layout));
    const tapped = this.shape.taps ? Object.keys(this.weights.manifest.matrices) : [];
    const taps = new Map<string, Float32Array>();
    const floats = (tensor: Tensor | undefined) => tensor!.data as Float32Array;
    let [outputs, ms] = [{} as Record<string, Tensor>, 0];
    for (const { from, to, session } of this.segments) {
      if (from > 0) {
        const [residual, update] = [outputs[PORTS.residualOut]!, outputs[PORTS.updateOut]!];
        Object.assign(feeds, { [PORTS.residual]: residual, [PORTS.update]: update });
        await hook?.({ layer: from, residual: floats(residual), update: floats(update) });
      }
      // A session ignores the names that it does not have.
      const fetches: Fetches = Object.assign({}, ...layout.appended.slice(from, to));
      for (const name of [PORTS.logits, PORTS.residualOut, PORTS.updateOut, ...tapped.map(PORTS.tap)])
        fetches[name] = null;
      for (const layer of this.shape.states) fetches[PORTS.state(layer)] = null;
      const start = performance.now();
      outputs = session.run(feeds, fetches);
      ms += performance.now() - start;
      this.keepStates(entries, outputs);
      for (const name of tapped) if (outputs[PORTS.tap(name)]) taps.set(name, floats(outputs[PORTS.tap(name)]));
    }
    const [packed, width] = [floats(outputs[PORTS.logits]), this.weights.manifest.matrices.head!.rows];
    let next = 0;
    const logits = entries.map(({ rows }) =>
      rows.filter((row) => row.logits).map(() => packed.subarray(next * width, ++next * width)),
    );
    return { logits, taps, ms };
  }

  /** One pass over a whole text, with the logits after each of its last `logits` tokens. */
  async read(tokens: readonly number[], logits = tokens.length): Promise<PassResult> {
    const sequence = this.newSequence(tokens.length);
    return this.pass([sequence.append(tokens, logits).takeEntry()]).finally(() => sequence.free());
  }

  release(): void {
    for (const { session } of this.segments.splice(0)) session.release();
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
