import { kvWidth } from '../families/architecture.js';
import { rotations } from '../runtime/embedder.js';
import type { CachedRows } from '../runtime/sequence-cache.js';
import { type Feeds, Session, tensor } from '../runtime/session.js';
import type { StoredWeights } from '../weights/weight-file.js';
import { PORTS } from './design.js';
import type { Speculator } from './speculator.js';

/** The part of a speculator that runs in the target. It reads only the cache, so it can run at any time. */
export class Encoder {
  private constructor(
    readonly speculator: Speculator,
    private readonly session: Session,
    private readonly keptStates: readonly number[],
  ) {}

  /** `keptStates` are those that the target's caches hold. */
  static async load(speculator: Speculator, weights: StoredWeights, keptStates: readonly number[]): Promise<Encoder> {
    // A round's few rows are done before a second thread would have woken.
    return new Encoder(speculator, await Session.open(weights.folder, speculator.encoderGraph(weights), 1), keptStates);
  }

  /** The features of some positions. */
  encode(cache: CachedRows, from: number, to: number): Float32Array[] {
    const { design, target } = this.speculator;
    const { states, features, copied, memories } = design;
    const own = states.length > 0 ? [] : cache.views(from, to);
    const inputs = [...own, ...states.map((layer) => cache.states(this.keptStates.indexOf(layer), from, to))];
    const dims = [to - from, states.length > 0 ? target.architecture.hiddenSize : kvWidth(target.architecture)];
    const feeds: Feeds = Object.fromEntries(
      inputs.map((input, at) => [PORTS.input(at), tensor('float32', input, dims)]),
    );
    for (const { name, frequencies } of memories.filter(({ writtenBy }) => writtenBy === 'none')) {
      const positions = Array.from({ length: to - from }, (_, row) => from + row);
      [feeds[PORTS.cos(name)], feeds[PORTS.sin(name)]] = rotations(frequencies!, positions);
    }
    const names = features.slice(copied.length).map((_, index) => PORTS.feature(index));
    const outputs = this.session.run(feeds, Object.fromEntries(names.map((name) => [name, null])));
    return [...names.map((name) => outputs[name]!.data as Float32Array), ...copied.map((index) => own[index]!)];
  }

  release(): void {
    this.session.release();
  }
}
