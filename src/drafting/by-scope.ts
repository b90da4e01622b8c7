import type { DraftSequence } from './draft-sequence.js';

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
