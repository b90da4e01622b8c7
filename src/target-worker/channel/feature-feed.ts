import { packBlocks } from '../../decoding/int8-blocks.js';
import type { SequenceCache } from '../../runtime/sequence-cache.js';
import type { FeatureEncoder } from '../../runtime/speculators/feature-encoder.js';
import type { FeatureKind, Features } from '../../services/grpc/messages.js';

/** The most values in one message, which keeps it well under gRPC's limit. */
const VALUES_PER_MESSAGE = 2 ** 20;

interface FeatureSource {
  readonly kind: FeatureKind;
  /** The drafter wants no position from this one on. */
  readonly until: number;
  /** The drafter attends only to this many of the latest positions, so older ones are skipped. */
  readonly reach: number;
  valuesPerPosition(cache: SequenceCache): number;
  read(cache: SequenceCache, from: number, to: number): Float32Array[];
}

/** Sends one kind of features to one drafter. They are not computed until they are to be sent. */
export class FeatureFeed {
  private nextPosition = 0;

  private constructor(private readonly source: FeatureSource) {}

  static ofPromptCache(until: number): FeatureFeed {
    return new FeatureFeed({
      kind: 'FEATURE_KIND_PROMPT_CACHE',
      until,
      reach: Infinity,
      valuesPerPosition: (cache) => cache.valuesPerPosition,
      read: (cache, from, to) => cache.along().keysAndValues(from, to),
    });
  }

  static ofSpeculator(encoder: FeatureEncoder): FeatureFeed {
    const { reach, features } = encoder.speculator.design;
    return new FeatureFeed({
      kind: 'FEATURE_KIND_SPECULATOR',
      until: Infinity,
      reach,
      valuesPerPosition: () => features.reduce((sum, width) => sum + width),
      read: (cache, from, to) => encoder.encode(cache.along(), from, to),
    });
  }

  /**
   * Returns the features that have not been sent, among the cache's first `length` positions. Each run fits in a
   * message.
   */
  take(cache: SequenceCache, length = cache.length): Features[] {
    const { kind, until, reach, valuesPerPosition, read } = this.source;
    const end = Math.min(until, length);
    const runs: Features[] = [];
    for (let position = Math.max(this.nextPosition, end - reach); position < end; position = this.nextPosition) {
      const count = Math.min(end - position, Math.ceil(VALUES_PER_MESSAGE / valuesPerPosition(cache)));
      this.nextPosition = position + count;
      runs.push({ kind, position, count, ...packBlocks(read(cache, position, this.nextPosition)) });
    }
    return runs;
  }
}
