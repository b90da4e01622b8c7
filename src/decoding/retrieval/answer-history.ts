// Lookup in earlier answers, as in SuffixDecoding (Oliaro et al., arXiv:2411.04975). The paper keeps a suffix tree with
// counts. Here the answers lie in a ring of a fixed size, and a hash table says where each run of a few lengths last
// ended, so the memory is capped and the oldest answers go first.
import type { Path } from '../path-map.js';
import { MAX_MATCH, type Match } from './context-trie.js';
import { extendHash, type ScopeTag } from './scoped-hash.js';

/** The lengths of the runs that are indexed, shortest first. */
const RUN_LENGTHS = [2, 4, 8, 16];
/** An entry of the index is its scope's tag, and the position of the token that followed the run. */
const ENTRY_NUMBERS = 3;
/** Each token has a word in the ring, and room in the index for half of its runs. */
const ENTRIES_PER_TOKEN = RUN_LENGTHS.length / 2;
const BYTES_PER_TOKEN = 4 + 8 * ENTRY_NUMBERS * ENTRIES_PER_TOKEN;
/** Stands between two texts, so that no match runs from one into the other. */
const BOUNDARY = -1;

export class AnswerHistory {
  private readonly ring: Int32Array;
  private readonly index: Float64Array;
  /** How many tokens have ever been written. A position counts from the first of them. */
  private written = 0;

  /** The system gives the history its memory only as it fills. */
  constructor(bytes: number) {
    const tokens = Math.max(1, Math.floor(bytes / BYTES_PER_TOKEN));
    this.ring = new Int32Array(tokens);
    this.index = new Float64Array(tokens * ENTRIES_PER_TOKEN * ENTRY_NUMBERS);
  }

  /** Stores the tokens from position `from` on, which are a text's answer, with the end of its prompt to match against. */
  add(tag: ScopeTag, tokens: readonly number[], from: number): void {
    this.write(BOUNDARY);
    for (let position = Math.max(0, from - MAX_MATCH); position < tokens.length; position++) {
      const entries = position < from ? [] : this.entriesOf(tag, (depth) => tokens[position - depth]);
      for (const entry of entries) this.index.set([...tag, this.written], entry);
      this.write(tokens[position]!);
    }
  }

  /** Returns the token that followed the longest match of the ending of the first `length` tokens and then `path`. */
  lookUp(tag: ScopeTag, tokens: readonly number[], length: number, path: Path): Match | undefined {
    const back = (depth: number) => (depth <= path.length ? path.at(-depth) : tokens[length + path.length - depth]);
    let best: Match | undefined;
    for (const entry of this.entriesOf(tag, back)) {
      if (this.index[entry] !== tag[0] || this.index[entry + 1] !== tag[1]) continue;
      const position = this.index[entry + 2]!;
      let matched = 0;
      while (matched < MAX_MATCH && this.read(position - matched - 1) === back(matched + 1)) matched++;
      if (matched >= RUN_LENGTHS[0]! && matched > (best?.length ?? 0))
        best = { token: this.read(position), length: matched };
    }
    return best;
  }

  /** Returns where the index holds each of the runs that end a text. `back(1)` is the text's last token. */
  private entriesOf(tag: ScopeTag, back: (depth: number) => number | undefined): number[] {
    const entries: number[] = [];
    let hash = tag[0];
    for (let depth = 1; depth <= RUN_LENGTHS.at(-1)!; depth++) {
      const token = back(depth);
      if (token === undefined) break;
      hash = extendHash(hash, token);
      if (depth === RUN_LENGTHS[entries.length])
        entries.push(ENTRY_NUMBERS * ((hash >>> 0) % (this.index.length / ENTRY_NUMBERS)));
    }
    return entries;
  }

  private write(token: number): void {
    this.ring[this.written++ % this.ring.length] = token;
  }

  /** A position that has been overwritten reads as a boundary, since another scope's text may lie there now. */
  private read(position: number): number {
    const isKept = position >= Math.max(0, this.written - this.ring.length);
    return isKept ? this.ring[position % this.ring.length]! : BOUNDARY;
  }
}
