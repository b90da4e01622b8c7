// The decoder's graph. Every sequence's rows are packed into one matrix for the projections. Nodes are
// few and fused on purpose: each costs microseconds, since the weights flush the processor's caches.
import type { Architecture } from '../families/architecture.js';
import { FORMATS } from '../formats/index.js';
import type { Manifest } from '../weights/weight-file.js';
import { activate } from './activation.js';
import { attention } from './attention.js';
import { GraphBuilder, type Value } from './builder.js';
import { type GraphShape, PORTS, type Segment } from './ports.js';

class Decoder {
  private residual: Value;
  private update: Value;

  constructor(
    private readonly graph: GraphBuilder,
    private readonly model: Architecture,
    private readonly shape: GraphShape,
  ) {
    this.residual = graph.input(PORTS.residual);
    this.update = graph.input(PORTS.update);
  }

  layer(index: number): void {
    const { graph, model, shape } = this;
    const qkv = this.project(`${index}.qkv`, this.norm(`${index}.qkv`, index));
    this.update = this.project(`${index}.out`, attention(graph, model, shape, index, qkv));
    const up = this.project(`${index}.up`, this.norm(`${index}.up`));
    this.update = this.project(
      `${index}.down`,
      activate(graph, model.activation, up, model.layers[index]?.up.length === 2),
    );
  }

  /** The head's rows were centred to quantise well; their mean is added back here, in f32. */
  head(): void {
    const { graph } = this;
    const hidden = graph.op('Gather', [
      this.norm('head', this.model.layers.length),
      graph.input(PORTS.logitRows, 'int32'),
    ]);
    const mean = FORMATS.f32.multiply(graph, hidden, 'head.mean', true);
    graph.op('Add', [this.project('head', hidden), mean], {}, [graph.output(PORTS.logits)]);
  }

  handOver(): void {
    this.graph.op('Identity', [this.residual], {}, [this.graph.output(PORTS.residualOut)]);
    this.graph.op('Identity', [this.update], {}, [this.graph.output(PORTS.updateOut)]);
  }

  /** Adds the update to the residual, and normalises the sum for a projection. The sum is the state before `layer`. */
  private norm(projection: string, layer = -1): Value {
    const { graph, model } = this;
    const type = model.norm === 'layer' ? 'ms.SkipLayerNormalization' : 'ms.SkipSimplifiedLayerNormalization';
    const inputs = [
      this.residual,
      this.update,
      graph.weight(`${projection}.gain`),
      graph.weight(`${projection}.offset`),
    ];
    this.residual = this.shape.states.includes(layer) ? graph.output(PORTS.state(layer)) : graph.fresh();
    return graph.op(type, inputs, { epsilon: { float: model.epsilon } }, [graph.fresh(), '', '', this.residual]);
  }

  private project(name: string, x: Value): Value {
    const { graph, shape } = this;
    if (shape.taps) graph.op('Identity', [x], {}, [graph.output(PORTS.tap(name))]);
    const smoothing = graph.weight(`${name}.smoothing`);
    const input = smoothing ? graph.op('Mul', [x, smoothing]) : x;
    return FORMATS[graph.manifest.matrices[name]!.format].multiply(graph, input, name, shape.exact);
  }
}

export function buildSegment(
  model: Architecture,
  manifest: Manifest,
  shape: GraphShape,
  { from, to }: Segment,
): Uint8Array {
  const graph = new GraphBuilder(manifest);
  const decoder = new Decoder(graph, model, shape);
  for (let layer = from; layer < to; layer++) decoder.layer(layer);
  if (to === model.layers.length) decoder.head();
  else decoder.handOver();
  return graph.serialise();
}
