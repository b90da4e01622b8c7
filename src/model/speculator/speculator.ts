import { OutriderError } from '../../errors.js';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { weightsIdentity } from '../checkpoint/identity.js';
import type { ModelSource } from '../checkpoint/layout.js';
import type { Config } from '../families/config.js';
import { digest } from '../files.js';
import type { NetworkDefinition } from './blocks.js';
import type { NamedWeights, SmallModel, SpeculatorDesign } from './design.js';
import { PORTS } from './design.js';
import { ownBlock, ownEagle, publishedEagle } from './eagle.js';
import { firstGuessOf, ownConfig, readSpeculatorConfig, sharedFeaturesOf } from './layout.js';
import { moa } from './moa.js';
import type { SpeculatorSources } from './own.js';
import { allOf, SpeculatorTensors } from './tensors.js';

/** The speculators that `outrider train` makes, by the `kind` in their config.json. */
const KINDS = new Map<unknown, (sources: SpeculatorSources) => SpeculatorDesign>([
  ['eagle', ownEagle],
  ['block', ownBlock],
  ['moa', moa],
]);

function ownKind(
  config: Config,
  source: ModelSource,
  target: Checkpoint,
): (sources: SpeculatorSources) => SpeculatorDesign {
  const kind = KINDS.get(config.get('kind'));
  if (!kind)
    throw config.unsupported(
      'kind',
      `; the kinds that draft from the target's features are ${[...KINDS.keys()].join(', ')}`,
    );
  ownConfig(source, target);
  return kind;
}

/** A speculator that fits a target. The caller closes it, and keeps the target's checkpoint open until then. */
export class Speculator implements SmallModel {
  readonly design: SpeculatorDesign;
  /** A hash of the speculator's weights, which is the same on any machine that has the same files. */
  readonly identity: string;
  /** The identity of the speculator whose features this one reads: its own, unless it shares another's. */
  readonly features: string;
  /** How often its first guess was right on held-out text, if its config says. */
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
    this.firstGuess = firstGuessOf(config);
    this.tensors = new SpeculatorTensors(source);
    try {
      this.design = kind({ config, tensors: this.tensors, target });
      // This reads no matrix, and finds any that is missing or misshapen.
      this.design.parts();
      this.identity = weightsIdentity(source);
      this.features = sharedFeaturesOf(config) ?? this.identity;
    } catch (error) {
      this.close();
      throw error;
    }
  }

  get fingerprint(): string {
    return digest(this.tensors.fingerprint + this.target.fingerprint);
  }

  get origin(): { target: ModelSource; drafter: ModelSource } {
    return { target: this.target.source, drafter: this.tensors.source };
  }

  parts(): NamedWeights {
    return allOf(this.design.parts(), { matrices: { head: this.design.head.linear() } });
  }

  /**
   * Whether a matrix's inputs may have outliers. Our speculators standardise the inputs of their own layers, but not
   * those of the target's.
   */
  meetsOutliers(matrix: string): boolean {
    return !this.own || matrix.startsWith('target.');
  }

  /** The network that makes features from the target's hidden states, or from its keys and values. */
  readonly encoder: NetworkDefinition = (blocks) => {
    const count = this.design.states.length || 2 * this.target.architecture.layers.length;
    const inputs = Array.from({ length: count }, (_, index) => blocks.input(PORTS.input(index)));
    for (const [index, feature] of this.design.encode(blocks, inputs).entries())
      blocks.output(PORTS.feature(index), feature);
  };

  /** The network for one pass of the drafter. */
  readonly step: NetworkDefinition = (blocks) => {
    const final = this.design.step(blocks, blocks.input(PORTS.token));
    blocks.output(PORTS.final, final);
    blocks.output(PORTS.logits, blocks.linear('head', final));
  };

  close(): void {
    this.tensors.close();
  }
}
