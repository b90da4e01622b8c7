import { OutriderError } from '../../errors.js';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { valuesIdentity, weightsIdentity } from '../checkpoint/identity.js';
import type { ModelSource } from '../checkpoint/layout.js';
import type { Config } from '../families/config.js';
import { digest } from '../files.js';
import { FORMATS } from '../formats/index.js';
import { GraphBuilder } from '../graph/builder.js';
import type { Precision } from '../settings.js';
import { ensureFolder } from '../weights/store.js';
import { type FormatName, type MatrixEntry, type StoredWeights, WeightWriter } from '../weights/weight-file.js';
import { weightsFolder } from '../weights/weights-folder.js';
import { Blocks } from './blocks.js';
import { type Design, PORTS } from './design.js';
import { ownEagle, publishedEagle } from './eagle.js';
import { readSpeculatorConfig } from './layout.js';
import { moa } from './moa.js';
import type { Sources } from './own.js';
import { SpeculatorTensors } from './tensors.js';

/** By `kind`. */
const KINDS = new Map<unknown, (sources: Sources) => Design>([
  ['eagle', ownEagle],
  ['moa', moa],
]);

/** For one of our own, and a target with this `valuesIdentity`. */
export function isTrainedFor(config: Config | undefined, identity: string): boolean {
  return config?.section('target')?.get('identity') === identity;
}

function ownKind(config: Config, { name }: ModelSource, target: Checkpoint): (sources: Sources) => Design {
  const kind = KINDS.get(config.get('kind'));
  if (!kind) throw config.unsupported('kind', `; the kinds that draft are ${[...KINDS.keys()].join(', ')}`);
  if (isTrainedFor(config, valuesIdentity(target))) return kind;
  throw new OutriderError(
    'FAILED_PRECONDITION',
    `speculator ${name} was trained for ${config.section('target')?.get('name')}, and ${target.source.name} has other weights; make one for it with outrider train`,
  );
}

/** A speculator that fits a target. The caller closes it, and keeps the target's checkpoint open until then. */
export class Speculator {
  readonly design: Design;
  /** The same on any machine that has the same files. */
  readonly identity: string;
  /** How often its first guess was right on held-out text, if it says. */
  readonly firstGuess: number | undefined;
  private readonly tensors: SpeculatorTensors;
  private readonly own: boolean;

  constructor(
    source: ModelSource,
    readonly target: Checkpoint,
  ) {
    const { layout, config } = readSpeculatorConfig(source) ?? {};
    if (!config) throw new OutriderError('NOT_FOUND', `${source.name} is not a speculator`);
    this.own = layout === 'own';
    const kind = this.own ? ownKind(config, source, target) : publishedEagle;
    const firstGuess = config.section('training')?.section('held_out')?.get('first_guess');
    this.firstGuess = typeof firstGuess === 'number' ? firstGuess : undefined;
    this.tensors = new SpeculatorTensors(source);
    try {
      this.design = kind({ config, tensors: this.tensors, target });
      // This reads no matrix, and finds any that is missing or misshapen.
      this.design.parts();
      this.identity = weightsIdentity(source);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Converted first if need be. */
  weights(precision: Precision, cacheDir: string): Promise<StoredWeights> {
    const fingerprint = digest(this.tensors.fingerprint + this.target.fingerprint);
    return ensureFolder(weightsFolder(cacheDir, { fingerprint }, precision), async (folder) => {
      const writer = new WeightWriter(folder);
      try {
        const { matrices, vectors } = this.design.parts();
        const entries: Record<string, MatrixEntry> = {};
        for (const [name, { matrix, bias }] of Object.entries({ ...matrices, head: this.design.head.linear() })) {
          entries[name] = { format: this.formatOf(name, precision), rows: matrix.rows, columns: matrix.columns };
          FORMATS[entries[name].format].write(writer, name, matrix);
          writer.vector(`${name}.bias`, bias);
        }
        for (const [name, values] of Object.entries(vectors)) writer.vector(name, values);
        writer.finish(entries);
      } finally {
        writer.close();
      }
    });
  }

  encoderGraph({ manifest }: StoredWeights): Uint8Array {
    const graph = new GraphBuilder(manifest);
    const count = this.design.states.length || 2 * this.target.architecture.layers.length;
    const inputs = Array.from({ length: count }, (_, index) => graph.input(PORTS.input(index)));
    for (const [index, feature] of this.design.encode(new Blocks(graph), inputs).entries())
      graph.op('Identity', [feature], {}, [graph.output(PORTS.feature(index))]);
    return graph.serialise();
  }

  stepGraph({ manifest }: StoredWeights): Uint8Array {
    const graph = new GraphBuilder(manifest);
    const blocks = new Blocks(graph);
    const final = this.design.step(blocks, graph.input(PORTS.token));
    graph.op('Identity', [final], {}, [graph.output(PORTS.final)]);
    graph.op('Identity', [blocks.linear('head', final)], {}, [graph.output(PORTS.logits)]);
    return graph.serialise();
  }

  close(): void {
    this.tensors.close();
  }

  /** Our own layers see standardised inputs, which suit the quickest format. Others' may have outliers. */
  private formatOf(matrix: string, precision: Precision): FormatName {
    if (precision === 'f32') return 'f32';
    if (precision === 'q4' && matrix !== 'head') return 'block4';
    return this.own && !matrix.startsWith('target.') ? 'int8' : 'block8';
  }
}
