import { PREFIX_BLOCK, prefixHashes, sharedLength } from '../../decoding/prefixes.js';
import type { SequenceCache } from '../../runtime/sequence-cache.js';

/** A text's tokens, and a cache that holds the keys and values of a prefix of them. */
export interface CachedText {
  readonly scope: string;
  readonly tokens: readonly number[];
  readonly hashes: readonly number[];
  readonly cache: SequenceCache;
}

/**
 * Returns how many tokens of `text` could be taken from the other's cache. Its last token must be run anyway, for the
 * logits.
 */
export function overlap(text: CachedText, other: CachedText): number {
  return text.scope === other.scope ? Math.min(text.tokens.length - 1, sharedLength(text.tokens, other.tokens)) : 0;
}

/** Returns the source whose cache holds the longest prefix of `text`, and that length, if any holds a whole block. */
export function bestSource(text: CachedText, sources: Iterable<CachedText>): { source?: CachedText; length: number } {
  let best: { source?: CachedText; length: number } = { length: 0 };
  for (const source of sources) {
    const length = Math.min(source.cache.length, overlap(text, source));
    if (length >= PREFIX_BLOCK && length > best.length) best = { source, length };
  }
  return best;
}

/** The caches of the last few sequences to end, for later ones that start alike. The least recently used goes first. */
export class PrefixCache {
  readonly texts = new Set<CachedText>();

  constructor(private readonly limit: number) {}

  /** Takes the cache over, and frees it when it is of no more use. */
  add({ scope, tokens: all, cache }: CachedText): void {
    if (cache.length < PREFIX_BLOCK || this.limit === 0) {
      cache.free();
      return;
    }
    cache.trim();
    const tokens = all.slice(0, cache.length);
    for (const text of this.texts) {
      const holdsLittleElse = text.tokens.length - sharedLength(text.tokens, tokens) < PREFIX_BLOCK;
      if (text.scope === scope && holdsLittleElse) this.evict(text);
    }
    this.texts.add({ scope, tokens, cache, hashes: prefixHashes(scope, tokens) });
    for (const text of this.texts) if (this.texts.size > this.limit) this.evict(text);
  }

  /** Marks the best source for `text` as just used, so that it is the last to be evicted. */
  favour(text: CachedText): void {
    const { source } = bestSource(text, this.texts);
    if (source && this.texts.delete(source)) this.texts.add(source);
  }

  /** Evicts one text after another for as long as memory is short. */
  evictWhile(isShort: () => boolean): void {
    for (const text of this.texts) {
      if (!isShort()) return;
      this.evict(text);
    }
  }

  private evict(text: CachedText): void {
    this.texts.delete(text);
    text.cache.free();
  }
}
