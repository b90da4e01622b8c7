// WhiFlash (§3): each round goes to an EAGLE or to a block drafter, by the target's entropy or by a learned guess at the
// difference between them. The idle one runs no pass. When its turn comes it reads what it has missed in its first, and
// those rows stop at their keys and values. The two share one stream of features, which the learned router reads too.
import type { Guess } from '../../decoding/candidate-tree.js';
import { predict, type Regressor } from '../../decoding/routing/regressor.js';
import { over, type Side } from '../../decoding/routing/replay.js';
import type { Features } from '../../services/grpc/messages.js';
import type { DraftCost, Drafter, DrafterUsage, DraftSequence, Expansion, Following } from '../drafter.js';
import type { SpeculatorDrafter } from './speculator.js';

/** Over the threshold the round is the eagle's. With no regressor the signal is the entropy. */
export interface Route {
  readonly threshold: number;
  readonly regressor?: Regressor | undefined;
}

export class WhiFlashDrafter implements Drafter {
  readonly name = 'whiflash';
  readonly follows: Following;
  readonly readsEntropy: boolean;
  private readonly both: SpeculatorDrafter[];
  /** Until the next commit. */
  private readonly chosen = new WeakMap<DraftSequence, SpeculatorDrafter>();

  constructor(
    private readonly sides: Readonly<Record<Side, SpeculatorDrafter>>,
    private readonly route: Route,
  ) {
    this.follows = sides.block.follows;
    this.readsEntropy = !route.regressor;
    this.both = Object.values(sides);
  }

  async expand(expansions: readonly Expansion[]): Promise<Guess[][][]> {
    const guesses: Guess[][][] = [];
    for (const expansion of expansions) guesses.push(...(await this.drafterOf(expansion.sequence).expand([expansion])));
    return guesses;
  }

  label(sequence: DraftSequence): string {
    return `${this.name}/${this.drafterOf(sequence).name}`;
  }

  cost(sequence: DraftSequence): DraftCost {
    return this.drafterOf(sequence).cost(sequence);
  }

  retrieve(sequence: DraftSequence, path: readonly number[]): Guess | undefined {
    return this.drafterOf(sequence).retrieve(sequence, path);
  }

  receive(sequence: DraftSequence, features: Features): void {
    for (const drafter of this.both) drafter.receive(sequence, features);
  }

  commit(sequence: DraftSequence, from: number): void {
    for (const drafter of this.both) drafter.commit(sequence, from);
    this.chosen.delete(sequence);
  }

  release(sequence: DraftSequence): void {
    for (const drafter of this.both) drafter.release(sequence);
  }

  usage(): DrafterUsage {
    const total = (field: Exclude<keyof DrafterUsage, 'shards'>) =>
      this.both.reduce((sum, drafter) => sum + drafter.usage()[field]!, 0);
    return {
      passMs: total('passMs'),
      weightBytes: total('weightBytes'),
      cacheBytes: total('cacheBytes'),
      peakCacheBytes: total('peakCacheBytes'),
    };
  }

  private drafterOf(sequence: DraftSequence): SpeculatorDrafter {
    const { sides, route, chosen } = this;
    const features = sides.eagle.latestFeatures(sequence);
    if (features && !chosen.has(sequence)) {
      const signal = route.regressor ? predict(route.regressor, features) : (sequence.entropy ?? 0);
      chosen.set(sequence, sides[over(signal, route.threshold)]);
    }
    return chosen.get(sequence) ?? sides.eagle;
  }
}
