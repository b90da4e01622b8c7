// READER's short-term store: a trie of what came before each token of a growing text, read backwards. One walk
// from the text's ending meets every length of match, so backing off to a shorter one costs nothing.

export const MAX_MATCH = 32;

export interface Match {
  readonly token: number;
  /** How many tokens before it match the ending. */
  readonly length: number;
}

interface Node {
  /** How often each token followed this context. The latest comes last. */
  readonly followers: Map<number, number>;
  /** By the token before. A context that has been seen once is only the position that followed it. */
  readonly earlier: Map<number, Node | number>;
}

export class ContextTrie {
  private readonly root: Node = { followers: new Map(), earlier: new Map() };
  private indexed = 1;

  constructor(private readonly tokens: readonly number[]) {}

  /**
   * What followed the ending of the first `length` tokens and then `path`: the longest match first, then the most
   * frequent, then the latest. `length` must not fall.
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

  private unfold(position: number, depth: number): Node {
    const earlier: Node['earlier'] = new Map();
    if (depth < Math.min(position, MAX_MATCH)) earlier.set(this.tokens[position - depth - 1]!, position);
    return { followers: new Map([[this.tokens[position]!, 1]]), earlier };
  }
}
