// Hashes runs of tokens for the tables that outlast a request. One table serves all API keys, so that its size is fixed.
// Every entry is tagged with its scope, and a lookup from another scope does not find it.

/** 64 bits that stand for a scope. */
export type ScopeTag = readonly [number, number];

/** Returns the hash of a run of tokens that is one token longer. The hash of no tokens is `tag[0]`. */
export function extendHash(hash: number, token: number): number {
  const mixed = Math.imul(hash ^ token, 0x9e3779b1);
  return Math.imul(mixed ^ (mixed >>> 15), 0x85ebca6b) ^ (mixed >>> 13);
}
