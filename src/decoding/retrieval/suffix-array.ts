// READER's long-term store: a corpus, and its positions sorted by the tokens that start there.
import type { Match } from './context-trie.js';

/** The mark after every text. It sorts before any token. */
export const END_OF_TEXT = -1;
/**
 * The longest ending that is matched. Suffixes are sorted by one more token than this, so stored corpora depend on it.
 */
const LONGEST_MATCH = 15;
/** The commonest continuation is judged from this many occurrences, evenly spread. */
const SAMPLES = 32;

export interface CorpusMatch extends Match {
  /** The share of the ending's occurrences that go on with this token. */
  readonly share: number;
  readonly occurrences: number;
}

export class SuffixArray {
  constructor(
    readonly tokens: Int32Array,
    readonly order: Int32Array,
  ) {}

  /** `tokens` must end in END_OF_TEXT. */
  static build(tokens: Int32Array): SuffixArray {
    // Only positions with a token after them can say what comes next.
    const order = tokens.map((_, at) => at).filter((at) => tokens[at]! >= 0 && tokens[at + 1]! >= 0);
    order.sort((a, b) => {
      let at = 0;
      while (at < LONGEST_MATCH && tokens[a + at] === tokens[b + at] && tokens[a + at] !== END_OF_TEXT) at++;
      return tokens[a + at]! - tokens[b + at]!;
    });
    return new SuffixArray(tokens, order);
  }

  /** The commonest continuation of the longest ending of `context` that the corpus goes on from. */
  lookUp(context: readonly number[]): CorpusMatch | undefined {
    let found: [length: number, from: number, to: number] | undefined;
    for (let length = 1; length <= Math.min(context.length, LONGEST_MATCH); length++) {
      const ending = context.slice(-length);
      const from = this.firstFrom([...ending, 0]);
      const to = this.firstFrom([...ending, Infinity]);
      if (from === to) break;
      found = [length, from, to];
    }
    if (!found) return undefined;
    const [length, from, to] = found;
    const samples = Math.min(SAMPLES, to - from);
    const counts = new Map<number, number>();
    for (let sample = 0; sample < samples; sample++) {
      const token = this.tokens[this.order[from + Math.floor(((sample + 0.5) * (to - from)) / samples)]! + length]!;
      counts.set(token, (counts.get(token) ?? 0) + 1);
    }
    const [token, count] = [...counts].reduce((best, entry) => (entry[1] > best[1] ? entry : best));
    return { token, length, share: count / samples, occurrences: to - from };
  }

  /** The first place in the order whose suffix does not sort before `key`. */
  private firstFrom(key: readonly number[]): number {
    let low = 0;
    let high = this.order.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      const start = this.order[middle]!;
      let at = 0;
      while (at < key.length && this.tokens[start + at] === key[at]) at++;
      if (at < key.length && this.tokens[start + at]! < key[at]!) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
