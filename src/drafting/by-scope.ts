// Keeps what drafters learn from one API key apart from every other key.
import { createHash } from 'node:crypto';
import type { ScopeTag } from '../decoding/retrieval/scoped-hash.js';
import type { DraftSequence } from './draft-sequence.js';

/** A scope holds a hash of its API key, so nobody without the key can work out where its entries lie in a shared table. */
export function scopeTag(scope: string): ScopeTag {
  const digest = createHash('sha256').update(scope).digest();
  return [digest.readInt32LE(0), digest.readInt32LE(4)];
}

/** The most scopes that are remembered. Past that, the one that came first starts afresh. */
const MAX_SCOPES = 1024;

/** Keeps a drafter's small statistics apart for each API key, so that nothing learnt from one serves another. */
export class ByScope<T> {
  private readonly values = new Map<string, T>();

  constructor(private readonly create: () => T) {}

  of({ scope = '' }: DraftSequence): T {
    if (!this.values.has(scope)) {
      if (this.values.size >= MAX_SCOPES) this.values.delete(this.values.keys().next().value!);
      this.values.set(scope, this.create());
    }
    return this.values.get(scope)!;
  }
}
