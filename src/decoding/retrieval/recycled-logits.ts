// Token Recycling (Luo et al., arXiv:2408.08696) keeps the target's best tokens after each token, from every row that it
// has run. The paper overwrites one list for each token. Here the lists are averages of probabilities, and there is one
// for each pair of tokens as well.
import { extendHash, type ScopeTag } from './scoped-hash.js';
import type { TopLogits } from './top-logits.js';

/** The tokens that an entry has room for. */
const SLOTS = 16;
/** An entry is its scope's tag, its context's hash, its count, its tokens, and their probabilities. */
const COUNT_AT = 3;
const TOKENS_AT = 4;
const PROBABILITIES_AT = TOKENS_AT + SLOTS;
const ENTRY_WORDS = PROBABILITIES_AT + SLOTS;
/** The least weight of a new row in an entry's average, so that an entry follows the text at hand. */
const MIN_WEIGHT = 0.1;

/** What the target has predicted after one context. The arrays are views, which the next `add` may change. */
export interface Recycled {
  /** How many rows the entry is the average of. */
  readonly count: number;
  readonly tokens: Int32Array;
  /** Each token's mean probability at a temperature of 1. A slot that is not in use has 0. */
  readonly probabilities: Float32Array;
}

/** A hash table of a fixed size. Each context has two places, and a new one takes that of the entry with fewer rows. */
export class RecycledLogits {
  private readonly words: Int32Array;
  private readonly floats: Float32Array;
  private readonly pairs: number;

  /** The system gives the table its memory only as it fills. */
  constructor(bytes: number) {
    this.pairs = Math.max(1, Math.floor(bytes / (8 * ENTRY_WORDS)));
    this.words = new Int32Array(2 * this.pairs * ENTRY_WORDS);
    this.floats = new Float32Array(this.words.buffer);
  }

  add(tag: ScopeTag, { context, tokens, probabilities }: TopLogits): void {
    for (const hash of hashesOf(tag, context))
      this.average(this.find(tag, hash) ?? this.claim(tag, hash), tokens, probabilities);
  }

  /** Returns the entries for the context's last token and for its last two, with undefined for one that has none. */
  lookUp(tag: ScopeTag, context: readonly number[]): (Recycled | undefined)[] {
    return hashesOf(tag, context).map((hash) => {
      const entry = this.find(tag, hash);
      if (entry === undefined) return undefined;
      return {
        count: this.words[entry + COUNT_AT]!,
        tokens: this.words.subarray(entry + TOKENS_AT, entry + PROBABILITIES_AT),
        probabilities: this.floats.subarray(entry + PROBABILITIES_AT, entry + ENTRY_WORDS),
      };
    });
  }

  private firstPlaceOf(hash: number): number {
    return 2 * ENTRY_WORDS * ((hash >>> 0) % this.pairs);
  }

  private find(tag: ScopeTag, hash: number): number | undefined {
    const { words } = this;
    const first = this.firstPlaceOf(hash);
    for (let entry = first; entry <= first + ENTRY_WORDS; entry += ENTRY_WORDS)
      if (words[entry] === tag[0] && words[entry + 1] === tag[1] && words[entry + 2] === hash) return entry;
    return undefined;
  }

  private claim(tag: ScopeTag, hash: number): number {
    const { words } = this;
    const first = this.firstPlaceOf(hash);
    const second = first + ENTRY_WORDS;
    const entry = words[first + COUNT_AT]! <= words[second + COUNT_AT]! ? first : second;
    words.fill(0, entry, entry + ENTRY_WORDS);
    words[entry] = tag[0];
    words[entry + 1] = tag[1];
    words[entry + 2] = hash;
    return entry;
  }

  /** Mixes a row into an entry. A token that is new to it takes the slot of the least likely, if it is likelier. */
  private average(entry: number, tokens: readonly number[], probabilities: readonly number[]): void {
    const { words, floats } = this;
    const count = Math.min(2 ** 30, words[entry + COUNT_AT]! + 1);
    words[entry + COUNT_AT] = count;
    const weight = Math.max(MIN_WEIGHT, 1 / count);
    const first = entry + PROBABILITIES_AT;
    for (let slot = first; slot < first + SLOTS; slot++) floats[slot]! *= 1 - weight;
    for (let at = 0; at < tokens.length; at++) {
      const added = weight * probabilities[at]!;
      let least = first;
      let slot = first;
      for (; slot < first + SLOTS && words[slot - SLOTS] !== tokens[at]; slot++)
        if (floats[slot]! < floats[least]!) least = slot;
      if (slot < first + SLOTS) {
        floats[slot]! += added;
      } else if (added > floats[least]!) {
        words[least - SLOTS] = tokens[at]!;
        floats[least] = added;
      }
    }
  }
}

function hashesOf(tag: ScopeTag, context: readonly number[]): number[] {
  const ofLast = extendHash(tag[0], context.at(-1)!);
  return [ofLast, extendHash(ofLast, context.at(-2)!)];
}
