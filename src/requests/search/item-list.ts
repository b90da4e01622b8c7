// Reads a catalogue from a text file, and tokenizes its items.
import path from 'node:path';
import { setImmediate as nextIteration } from 'node:timers/promises';
import { Catalogue, MAX_PACKED_BYTES, packItems, sortItems } from '../../decoding/beams/catalogue.js';
import { sharedLength } from '../../decoding/prefixes.js';
import { invalid } from '../../errors.js';
import { digest, readUserFile } from '../../model/files.js';
import type { Tokenizer } from '../../model/text/tokenizer.js';

/** The most items in a catalogue's file. */
export const MAX_ITEMS = 1_000_000;
/** The most items that a request may bring with it. */
export const MAX_REQUEST_ITEMS = 10_000;
export const MAX_ITEM_CHARACTERS = 1000;
/** Tokenizing holds up every stream, so it pauses after this many items. */
const STRIDE = 200;

/** A catalogue's items as tokens. It is plain data, so that it can pass between threads. */
export interface TokenizedItems {
  /** The items' tokens, sorted and packed as `Catalogue` reads them. */
  readonly packed: Uint8Array;
  /** A digest of `packed`, which names the catalogue in the store. */
  readonly key: string;
  /** The number of tokens in the longest item. */
  readonly longest: number;
  /** The items as they were written, in the order of `packed`. */
  readonly texts: readonly string[];
}

const indexes = new WeakMap<TokenizedItems, Catalogue>();

/** The item that has these tokens, as it was written. */
export function itemText(items: TokenizedItems, tokens: readonly number[]): string {
  if (!indexes.has(items)) indexes.set(items, new Catalogue(items.packed));
  return items.texts[indexes.get(items)!.indexOf(tokens)!]!;
}

/** Reads a file that has one item on each line. The catalogue is named after the file, without its extension. */
export function readItems(file: string): { name: string; items: string[] } {
  const lines = readUserFile(file)
    .split('\n')
    .map((line) => line.trim());
  const long = lines.findIndex(({ length }) => length > MAX_ITEM_CHARACTERS);
  if (long >= 0) throw invalid(`${file}:${long + 1}: an item may have ${MAX_ITEM_CHARACTERS} characters`);
  const items = lines.filter((line) => line !== '');
  if (items.length === 0) throw invalid(`${file} holds no items`);
  if (items.length > MAX_ITEMS) throw invalid(`${file} has ${items.length} items; the limit is ${MAX_ITEMS}`);
  return { name: path.parse(file).name, items };
}

/** A catalogue's items as text. It tokenizes them when first asked, and keeps the result. */
export class ItemList {
  private readonly forms = new Map<boolean, Promise<TokenizedItems>>();

  constructor(
    private readonly items: readonly string[],
    private readonly tokenizer: Tokenizer,
  ) {}

  /**
   * Returns the items as tokens. If `spaced`, each starts with a space, as it would after a word. An item that starts
   * with `<`, as added tokens do, never gets one.
   */
  tokenized(spaced: boolean): Promise<TokenizedItems> {
    if (!this.forms.has(spaced)) this.forms.set(spaced, this.tokenize(spaced));
    return this.forms.get(spaced)!;
  }

  private async tokenize(spaced: boolean): Promise<TokenizedItems> {
    const { tokenizer } = this;
    // Each item is encoded after a line break, since some tokenizers put a space at the start of a text.
    const before = tokenizer.encode('\n', false);
    const all: { text: string; tokens: number[] }[] = [];
    for (const text of this.items) {
      const written = spaced && !text.startsWith('<') ? ` ${text}` : text;
      const after = tokenizer.encode(`\n${written}`, false);
      const tokens =
        sharedLength(before, after) === before.length ? after.slice(before.length) : tokenizer.encode(written, false);
      if (tokens.length === 0) throw invalid(`the item ${JSON.stringify(text.slice(0, 60))} has no tokens`);
      if (all.push({ text, tokens }) % STRIDE === 0) await nextIteration();
    }
    const sorted = sortItems(all);
    const packed = packItems(sorted.map(({ tokens }) => tokens));
    if (packed.length > MAX_PACKED_BYTES)
      throw invalid(`the catalogue has ${packed.length / 4} tokens, and the limit is ${MAX_PACKED_BYTES / 4}`);
    const longest = sorted.reduce((most, { tokens }) => Math.max(most, tokens.length), 0);
    return { packed, key: digest(packed), longest, texts: sorted.map(({ text }) => text) };
  }
}
