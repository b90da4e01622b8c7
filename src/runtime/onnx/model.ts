import type { Device } from '../../model/device.js';
import { isPortable, keepsCache } from '../../model/device.js';
import { type HiddenState, rotationsOf } from '../../model/embedder.js';
import { kvWidth } from '../../model/families/architecture.js';
import type { ModelPart } from '../../model/part.js';
import type { StoredWeights } from '../../model/weights/weight-file.js';
import { ContiguousCache } from '../contiguous-cache.js';
import { capabilitiesOf } from '../engine.js';
import type { KvCache, PassInput } from '../kv-cache.js';
import { type ForwardPass, keepState, Model, type ModelOptions } from '../model.js';
import type { SlotPlacement } from '../sequence-cache.js';
import type { Stage } from '../stages.js';
import { DevicePool } from './device-pool.js';
import { exactSlot } from './exactness.js';
import { type GraphShape, PORTS } from './graph/ports.js';
import { buildSegment } from './graph/transformer.js';
import { type ContiguousInput, type Layout, PassLayout } from './pass-layout.js';
import { PortableLayout } from './portable-layout.js';
import { Program } from './program.js';
import { type Feeds, type Fetches, type Tensor, tensor } from './session.js';

const floats = (output: Tensor | undefined) => output?.data as Float32Array | undefined;

/** A decoder on ONNX Runtime, with one graph for each stage of a pass. */
export class OnnxModel extends Model {
  private readonly programs = new Map<Stage, { program: Program; wanted: Fetches }>();
  private readonly shape: GraphShape;
  private readonly fourBits: boolean;
  private readonly pool: DevicePool | undefined;

  private constructor(part: ModelPart, weights: StoredWeights, options: ModelOptions, device: Device) {
    super(part, weights, capabilitiesOf({ engine: 'onnx', device }, options.group ? 2 : 1), options);
    const { sequences, exact, taps = false } = options;
    const model = part.architecture;
    this.shape = { sequences, exact, taps, states: this.states, device };
    this.fourBits = Object.values(weights.manifest.matrices).some(({ format }) => format === 'block4');
    this.pool = keepsCache(device) ? new DevicePool(2 * model.layers.length, kvWidth(model), this.caches) : undefined;
  }

  static async load(
    part: ModelPart,
    weights: StoredWeights,
    options: ModelOptions,
    threads: number,
    device: Device,
  ): Promise<Model> {
    const model = new OnnxModel(part, weights, options, device);
    for (const stage of model.stages) {
      const graph = buildSegment(part.architecture, weights.manifest, model.shape, stage);
      const wanted = graph.outputNames.filter((name) => !name.startsWith('appended.')).map((name) => [name, null]);
      const program = await Program.open(weights.folder, graph, threads, device);
      model.programs.set(stage, { program, wanted: Object.fromEntries(wanted) });
    }
    return model;
  }

  get bytesPerToken(): number {
    const { layers, hiddenSize } = this.architecture;
    return 4 * (2 * layers.length * kvWidth(this.architecture) + this.states.length * hiddenSize);
  }

  newCache(maxSlots: number): KvCache {
    const { layers, hiddenSize } = this.architecture;
    const extra = this.states.map(() => hiddenSize);
    const tensors = this.pool ? 0 : 2 * layers.length;
    return new ContiguousCache({ tensors, width: kvWidth(this.architecture), extra, maxSlots }, this.caches);
  }

  release(): void {
    this.pool?.release();
    for (const { program } of this.programs.values()) program.release();
    this.programs.clear();
  }

  protected override get placement(): SlotPlacement {
    if (!this.shape.exact || isPortable(this.shape.device)) return super.placement;
    return (position, first) => exactSlot(position, first, this.architecture.headSize);
  }

  protected begin(inputs: readonly PassInput[]): ForwardPass {
    const layout = this.layOut(inputs as readonly ContiguousInput[]);
    const feeds = Object.assign(layout.feeds, this.rotationFeeds(layout));
    const dims = [layout.rows.length, this.architecture.hiddenSize];
    const forward = {
      hidden: this.part.embedder.embed(layout.rows),
      logits: undefined as Float32Array | undefined,
      taps: new Map<string, Float32Array>(),
      run: async (stage: Stage) => {
        const { program, wanted } = this.programs.get(stage)!;
        feeds[PORTS.residual] = tensor('float32', forward.hidden.residual, dims);
        feeds[PORTS.update] = tensor('float32', forward.hidden.update, dims);
        // A layer's attention is its first block.
        const appended = layout.appended.slice((stage.from + 1) >> 1, (stage.to + 1) >> 1);
        const outputs = (await program.sessionFor(feeds)).run(feeds, Object.assign({}, wanted, ...appended));
        layout.store?.(outputs);
        this.keepSideOutputs(inputs, outputs, forward.taps);
        forward.logits = floats(outputs[PORTS.logits]);
        if (stage.ending !== 'head') forward.hidden = hiddenIn(outputs);
      },
    };
    return forward;
  }

  private layOut(inputs: readonly ContiguousInput[]): Layout {
    const { architecture, shape } = this;
    return isPortable(shape.device)
      ? new PortableLayout(architecture, inputs, shape.device.buckets, this.pool)
      : new PassLayout(architecture, shape, inputs, this.fourBits);
  }

  private rotationFeeds({ rotaryPositions }: Layout): Feeds {
    const { positions } = this.architecture;
    if (positions.kind !== 'rotary') return {};
    const { cos, sin } = rotationsOf(positions.frequencies, rotaryPositions);
    const dims = [1, rotaryPositions.length, positions.frequencies.length];
    return { [PORTS.cos]: tensor('float32', cos, dims), [PORTS.sin]: tensor('float32', sin, dims) };
  }

  /** Takes the hidden states and the projections' inputs that a stage gave. */
  private keepSideOutputs(
    inputs: readonly PassInput[],
    outputs: Record<string, Tensor>,
    taps: ForwardPass['taps'],
  ): void {
    for (const [index, layer] of this.states.entries()) {
      const state = floats(outputs[PORTS.state(layer)]);
      if (state) keepState(inputs, index, state);
    }
    for (const name of this.shape.taps ? Object.keys(this.weights.manifest.matrices) : []) {
      const tap = floats(outputs[PORTS.tap(name)]);
      if (tap) taps.set(name, tap);
    }
  }
}

function hiddenIn(outputs: Record<string, Tensor>): HiddenState {
  return { residual: floats(outputs[PORTS.residualOut])!, update: floats(outputs[PORTS.updateOut])! };
}
