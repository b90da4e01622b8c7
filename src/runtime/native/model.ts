import { kvWidth } from '../../model/families/architecture.js';
import type { ModelPart } from '../../model/part.js';
import type { StoredWeights } from '../../model/weights/weight-file.js';
import { capabilitiesOf } from '../engine.js';
import { GROWTH_SLOTS, type KvCache, type PassInput } from '../kv-cache.js';
import { type ForwardPass, Model, type ModelOptions } from '../model.js';
import { FORMAT_CODES, type Kernels } from './addon.js';
import { type LoadedDecoder, NativeForwardPass } from './forward-pass.js';
import { MappedWeights } from './mapped-weights.js';
import { PagedCache, type PageLayout } from './paged-cache.js';

/** A decoder on our own kernels. A token's logits have the same bits in any pass, on any instruction set. */
export class NativeModel extends Model {
  private readonly decoder: LoadedDecoder;
  private readonly pageLayout: PageLayout;

  constructor(part: ModelPart, stored: StoredWeights, options: ModelOptions, kernels: Kernels) {
    super(part, stored, capabilitiesOf({ engine: 'native' }, options.group ? 2 : 1), options);
    const { layers, kvHeads, headSize, hiddenSize } = part.architecture;
    // Beside quantised weights, halving the cache adds next to no error.
    const quantised = ['q8', 'q4', 'gguf'].includes(stored.manifest.matrices['0.qkv']!.format);
    const pageShape = Int32Array.of(FORMAT_CODES[quantised ? 'f16' : 'f32'], layers.length, kvHeads, headSize);
    const bytes = kernels.pageBytes(pageShape) + 4 * GROWTH_SLOTS * this.states.length * hiddenSize;
    this.pageLayout = { kernels, shape: pageShape, bytes };
    const weights = new MappedWeights(kernels, stored);
    this.decoder = { ...part, weights, kernels, pageShape, states: this.states, taps: options.taps ?? false };
  }

  get bytesPerToken(): number {
    return this.pageLayout.bytes / GROWTH_SLOTS;
  }

  newCache(maxSlots: number): KvCache {
    const { layers, hiddenSize } = this.architecture;
    const extra = this.states.map(() => hiddenSize);
    const shape = { tensors: 2 * layers.length, width: kvWidth(this.architecture), extra, maxSlots };
    return new PagedCache(shape, this.caches, this.pageLayout);
  }

  release(): void {
    this.decoder.weights.release();
  }

  protected begin(inputs: readonly PassInput[]): ForwardPass {
    return new NativeForwardPass(this.decoder, inputs);
  }
}
