/** Cached prefixes are matched in blocks of this many tokens. A shorter one is not worth keeping or looking for. */
export const PREFIX_BLOCK = 16;

/** Returns the length of the longest prefix that the two have in common. */
export function sharedLength(a: readonly number[], b: readonly number[]): number {
  let length = 0;
  while (length < a.length && a[length] === b[length]) length++;
  return length;
}

function fold(hash: number, value: number): number {
  const mixed = Math.imul(hash ^ value, 0x9e3779b1);
  return mixed ^ (mixed >>> 15);
}

/** A hash of each prefix of whole blocks, shortest first. They only guide placement, so a collision costs just time. */
export function prefixHashes(scope: string, tokens: readonly number[]): number[] {
  let hash = [...scope].reduce((sum, character) => fold(sum, character.charCodeAt(0)), 1);
  const hashes: number[] = [];
  for (const [index, token] of tokens.entries()) {
    hash = fold(hash, token + 1);
    if ((index + 1) % PREFIX_BLOCK === 0) hashes.push(hash >>> 0);
  }
  return hashes;
}
