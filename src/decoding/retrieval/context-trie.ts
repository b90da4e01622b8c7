// READER's short-term store: a trie of what came before each token of a growing text, read backwards. One walk
// from the text's ending meets every length of match, so backing off to a shorter one costs nothing.

/** The most tokens of an ending that are matched. */
export const MAX_MATCH = 32;

export interface Match {
  readonly token: number;
  /** How many of the tokens before this one match the text's ending. */
  readonly length: number;
}

interface Node {
  /** How often each token followed this context. The latest comes last. */
  readonly followers: Map<number, number>;
  /**
   * The longer contexts, by the token that comes before this one. One that was seen only once is stored as the position
   * that followed it.
   */
  readonly earlier: Map<number, Node | number>;
}

export class ContextTrie {
  private readonly root: Node = { followers: new Map(), earlier: new Map() };
  /** The next position to add to the trie. */
  private indexed = 1;

  constructor(private readonly tokens: readonly number[]) {}

  /**
   * Returns the tokens that have followed the ending of the first `length` tokens and then `path`. The longest match
   * comes first, then the most frequent, then the latest. `length` must not fall from one call to the next.
   */
  lookUp(length: number, path: readonly number[], limit: number): Match[] {
    const { tokens } = this;
    while (this.indexed < length) this.insert(this.indexed++);
    const back = (depth: number) => (depth <= path.length ? path.at(-depth)! : tokens[length + path.length - depth]!);
    const nodes: Node[] = [];
    let next = this.root.earlier.get(back(1));
    while (typeof next === 'object') next = next.earlier.get(back(nodes.push(next) + 1));

    const matches: Match[] = [];
    if (next !== undefined) {
      let matched = nodes.length + 1;
      while (matched < Math.min(next, MAX_MATCH) && tokens[next - matched - 1] === back(matched + 1)) matched++;
      matches.push({ token: tokens[next]!, length: matched });
    }
    for (let matched = nodes.length; matched > 0 && matches.length < limit; matched--) {
      const fresh = [...nodes[matched - 1]!.followers].filter(([token]) => !matches.some((m) => m.token === token));
      for (const [token] of fresh.reverse().sort((a, b) => b[1] - a[1])) matches.push({ token, length: matched });
    }
    return matches.slice(0, limit);
  }

  private insert(position: number): void {
    const token = this.tokens[position]!;
    for (let depth = 1, parent = this.root; depth <= Math.min(position, MAX_MATCH); depth++) {
      const key = this.tokens[position - depth]!;
      const found = parent.earlier.get(key);
      const node = typeof found === 'number' ? this.unfold(found, depth) : found;
      parent.earlier.set(key, node ?? position);
      if (!node) return;
      const count = node.followers.get(token) ?? 0;
      node.followers.delete(token);
      node.followers.set(token, count + 1);
      parent = node;
    }
  }

  /** Makes a node for a context that had been seen only once, before `position`. */
  private unfold(position: number, depth: number): Node {
    const earlier: Node['earlier'] = new Map();
    if (depth < Math.min(position, MAX_MATCH)) earlier.set(this.tokens[position - depth - 1]!, position);
    return { followers: new Map([[this.tokens[position]!, 1]]), earlier };
  }
}
