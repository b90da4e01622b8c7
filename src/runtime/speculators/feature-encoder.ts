import { kvWidth } from '../../model/families/architecture.js';
import { PORTS } from '../../model/speculator/design.js';
import type { Speculator } from '../../model/speculator/speculator.js';
import type { Network, NetworkTensor } from '../engine.js';
import type { CachedRows } from '../sequence-cache.js';
import { loadNetwork, type NetworkSpec, rotationInputs } from './networks.js';

/** The part of a speculator that runs in the target. It reads only the cache, so it can run at any time. */
export class FeatureEncoder {
  private constructor(
    readonly speculator: Speculator,
    private readonly network: Network,
    private readonly keptStates: readonly number[],
  ) {}

  /**
   * Loads the encoder. `keptStates` are the layers whose hidden states the target's caches hold, as in `Model.states`.
   */
  static async load(
    speculator: Speculator,
    spec: Omit<NetworkSpec, 'threads'>,
    keptStates: readonly number[],
  ): Promise<FeatureEncoder> {
    // A round's few rows are done before a second thread would have woken.
    const { network } = await loadNetwork(speculator, speculator.encoder, { ...spec, threads: 1 });
    return new FeatureEncoder(speculator, network, keptStates);
  }

  /** Returns the features of the positions from `from` up to `to`, as one array for each of the design's `features`. */
  encode(cache: CachedRows, from: number, to: number): Float32Array[] {
    const { design, target } = this.speculator;
    const { states, features, copied, attentionCaches } = design;
    const own = states.length > 0 ? [] : cache.keysAndValues(from, to);
    const inputs = [...own, ...states.map((layer) => cache.states(this.keptStates.indexOf(layer), from, to))];
    const dims = [to - from, states.length > 0 ? target.architecture.hiddenSize : kvWidth(target.architecture)];
    const feeds: Record<string, NetworkTensor> = Object.fromEntries(
      inputs.map((data, at) => [PORTS.input(at), { data, dims }]),
    );
    const positions = Array.from({ length: to - from }, (_, row) => from + row);
    for (const attentionCache of attentionCaches)
      if (attentionCache.writtenBy === 'none') Object.assign(feeds, rotationInputs(attentionCache, positions));
    const outputs = this.network.run(feeds);
    const made = features.slice(copied.length).map((_, index) => outputs[PORTS.feature(index)]!);
    return [...made, ...copied.map((index) => own[index]!)];
  }

  release(): void {
    this.network.release();
  }
}
