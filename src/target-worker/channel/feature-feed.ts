import { packBlocks } from '../../decoding/int8-blocks.js';
import type { SequenceCache } from '../../runtime/sequence-cache.js';
import type { FeatureEncoder } from '../../runtime/speculators/feature-encoder.js';
import type { FeatureKind, Features } from '../../services/grpc/messages.js';

/** Well under gRPC's limit on a message. */
const VALUES_PER_MESSAGE = 2 ** 20;

interface Source {
  readonly kind: FeatureKind;
  /** The drafter wants no position from `until` on, and only the last `reach` of those before. */
  readonly until: number;
  readonly reach: number;
  valuesPerPosition(cache: SequenceCache): number;
  read(cache: SequenceCache, from: number, to: number): Float32Array[];
}

/** One kind of the target's state, on its way to a drafter. Nothing is made until it is to be sent. */
export class FeatureFeed {
  private next = 0;

  private constructor(private readonly source: Source) {}

  static ofPromptCache(until: number): FeatureFeed {
    return new FeatureFeed({
      ...{ kind: 'FEATURE_KIND_PROMPT_CACHE', until, reach: Infinity },
      valuesPerPosition: (cache) => cache.valuesPerPosition,
      read: (cache, from, to) => cache.along().keysAndValues(from, to),
    });
  }

  static ofSpeculator(encoder: FeatureEncoder): FeatureFeed {
    const { reach, features } = encoder.speculator.design;
    return new FeatureFeed({
      ...{ kind: 'FEATURE_KIND_SPECULATOR', until: Infinity, reach },
      valuesPerPosition: () => features.reduce((sum, width) => sum + width),
      read: (cache, from, to) => encoder.encode(cache.along(), from, to),
    });
  }

  /** What is new among the cache's first `length` positions. */
  take(cache: SequenceCache, length = cache.length): Features[] {
    const { kind, until, reach, valuesPerPosition, read } = this.source;
    const end = Math.min(until, length);
    const runs: Features[] = [];
    for (let position = Math.max(this.next, end - reach); position < end; position = this.next) {
      const count = Math.min(end - position, Math.ceil(VALUES_PER_MESSAGE / valuesPerPosition(cache)));
      this.next = position + count;
      runs.push({ kind, position, count, ...packBlocks(read(cache, position, this.next)) });
    }
    return runs;
  }
}
