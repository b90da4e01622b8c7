// The target's own weights at a lower precision. Its keys and values mean the same as the target's, so it
// takes the prompt's from there: reading a long prompt again would cost most of what drafting saves.

import { unpackBlocks } from '../../decoding/int8-blocks.js';
import { isQuantised } from '../../model/settings.js';
import type { FeatureKind, Features } from '../../services/grpc/messages.js';
import type { DraftCost } from '../capabilities.js';
import type { DraftSequence } from '../draft-sequence.js';
import type { DrafterKind } from './drafter-kind.js';
import { ModelDrafter } from './model-drafter.js';
import { loadModelDrafter, planModel } from './model-kind.js';

const MIN_PROMPT_TOKENS = 32;
/** With fewer tokens to write than this, drafting seldom repays even the transfer of the prompt's cache. */
const MIN_NEW_TOKENS = 16;
/** Nor does it with more sequences at once than this. */
const MAX_BATCH = 2;

export class SelfDrafter extends ModelDrafter {
  /** The sequences whose prompt's keys and values are still to come from the target. */
  private readonly awaitingCache = new WeakSet<DraftSequence>();

  wants(sequence: DraftSequence, batch: number): FeatureKind | undefined {
    const { length } = sequence.tokens;
    if (!this.runner.model.capabilities.exportsCache) return undefined;
    if (length < MIN_PROMPT_TOKENS || sequence.maxLength - length < MIN_NEW_TOKENS || batch > MAX_BATCH)
      return undefined;
    this.awaitingCache.add(sequence);
    return 'FEATURE_KIND_PROMPT_CACHE';
  }

  override receive(sequence: DraftSequence, features: Features): void {
    if (features.kind === 'FEATURE_KIND_SPECULATOR') {
      super.receive(sequence, features);
      return;
    }
    if (features.count === 0) {
      this.awaitingCache.delete(sequence);
      return;
    }
    const { cache } = this.stateOf(sequence);
    if (features.position !== cache.length)
      throw new Error(`features came for position ${features.position}, not ${cache.length}`);
    cache.adopt(features.count, (tensors) => unpackBlocks(features, tensors));
    if (cache.length >= sequence.tokens.length) this.awaitingCache.delete(sequence);
  }

  override cost(sequence: DraftSequence, batch: number): DraftCost {
    const cost = super.cost(sequence, batch);
    return this.awaitingCache.has(sequence) ? { ...cost, catchUpMs: 0 } : cost;
  }

  override async catchUp(sequence: DraftSequence): Promise<boolean> {
    return !this.awaitingCache.has(sequence) && super.catchUp(sequence);
  }
}

export const self: DrafterKind = {
  readsTargetWeights: true,
  plan(choice) {
    const { target, precision = isQuantised(target.precision) ? 'q4' : 'q8' } = choice;
    return planModel(target.source, precision, choice);
  },
  load: (spec, resources) => loadModelDrafter(SelfDrafter, spec, resources),
};
