// The token sequences that a beam search may give. They are sorted, so the items below a prefix lie together, and no
// trie need be built: the packed form is the index.

/** The mark after every item in the packed form. It sorts before any token. */
const END = -1;
/** The limit on a packed catalogue, which every search sends to its workers. */
export const MAX_PACKED_BYTES = 64e6;

type Tokens = readonly number[];

function compare(a: Tokens, b: Tokens): number {
  let at = 0;
  while (at < a.length && a[at] === b[at]) at++;
  return (a[at] ?? END) - (b[at] ?? END);
}

/** Sorts items by their tokens. Of those with the same, the first stays. */
export function sortItems<Item extends { readonly tokens: Tokens }>(items: readonly Item[]): Item[] {
  const sorted = items.toSorted((a, b) => compare(a.tokens, b.tokens));
  return sorted.filter((item, at) => at === 0 || compare(sorted[at - 1]!.tokens, item.tokens) !== 0);
}

/** Packs items as 32-bit integers, with a mark after each. They must be sorted, distinct and not empty. */
export function packItems(items: readonly Tokens[]): Uint8Array {
  const packed = new Int32Array(items.reduce((sum, { length }) => sum + length + 1, 0)).fill(END);
  let start = 0;
  for (const item of items) {
    packed.set(item, start);
    start += item.length + 1;
  }
  return new Uint8Array(packed.buffer);
}

export class Catalogue {
  private readonly tokens: Int32Array;
  private readonly starts: number[] = [];

  constructor(packed: Uint8Array) {
    const tokens = new Int32Array(new Uint8Array(packed).buffer, 0, packed.length >> 2);
    for (let at = 0, start = 0; at < tokens.length; at++) {
      if (tokens[at] !== END) continue;
      this.starts.push(start);
      start = at + 1;
    }
    this.tokens = tokens;
  }

  /** Returns the index of the item that the path spells, if it spells one. */
  indexOf(path: Tokens): number | undefined {
    const [from, to] = this.range(path);
    return from < to && this.tokenAt(from, path.length) === END ? from : undefined;
  }

  /** Whether any item goes on from the path. */
  continues(path: Tokens): boolean {
    const [from, to] = this.range(path);
    return from < to && this.tokenAt(to - 1, path.length) !== END;
  }

  /** Returns the tokens with which items go on from the path, in rising order. */
  after(path: Tokens): number[] {
    const next: number[] = [];
    for (let [item, to] = this.range(path); item < to; ) {
      const token = this.tokenAt(item, path.length);
      if (token !== END) next.push(token);
      item = this.firstOver(token, path.length, item + 1, to);
    }
    return next;
  }

  private tokenAt(item: number, depth: number): number {
    return this.tokens[this.starts[item]! + depth]!;
  }

  /** Returns the indexes of the items that start with the path. `to` is one past the last. */
  private range(path: Tokens): [from: number, to: number] {
    let from = 0;
    let to = this.starts.length;
    for (const [depth, token] of path.entries())
      [from, to] = [this.firstOver(token - 1, depth, from, to), this.firstOver(token, depth, from, to)];
    return [from, to];
  }

  /** Returns the first item in a range whose token at this depth is greater than `token`, or `to` if there is none. */
  private firstOver(token: number, depth: number, from: number, to: number): number {
    let low = from;
    let high = to;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.tokenAt(middle, depth) > token) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}
