// A catalogue as people write it, and its items as tokens.
import path from 'node:path';
import { setImmediate as breathe } from 'node:timers/promises';
import { Catalogue, MAX_PACKED_BYTES, packItems, sortItems } from '../../decoding/beams/catalogue.js';
import { sharedLength } from '../../decoding/prefixes.js';
import { invalid } from '../../errors.js';
import { digest, readUserFile } from '../../model/files.js';
import type { Tokenizer } from '../../model/text/tokenizer.js';

/** In a file, and in a request. */
export const [MAX_ITEMS, MAX_REQUEST_ITEMS] = [1_000_000, 10_000];
export const MAX_ITEM_CHARACTERS = 1000;
/** Tokenizing holds up every stream, so it pauses after this many items. */
const STRIDE = 200;

/** Plain data, so that it can pass between threads. */
export interface TokenizedItems {
  readonly packed: Uint8Array;
  /** A digest of that. */
  readonly key: string;
  /** In tokens. */
  readonly longest: number;
  /** In the packed order. */
  readonly texts: readonly string[];
}

const indexes = new WeakMap<TokenizedItems, Catalogue>();

/** The item that has these tokens, as it was written. */
export function itemText(items: TokenizedItems, tokens: readonly number[]): string {
  if (!indexes.has(items)) indexes.set(items, new Catalogue(items.packed));
  return items.texts[indexes.get(items)!.indexOf(tokens)!]!;
}

/** A file has an item a line, and gives the catalogue its name, less the extension. */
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

export class ItemList {
  private readonly forms = new Map<boolean, Promise<TokenizedItems>>();

  constructor(
    private readonly items: readonly string[],
    private readonly tokenizer: Tokenizer,
  ) {}

  /** If `spaced`, as each would follow a word. One that starts with `<`, as added tokens do, never gets a space. */
  tokenized(spaced: boolean): Promise<TokenizedItems> {
    if (!this.forms.has(spaced)) this.forms.set(spaced, this.tokenize(spaced));
    return this.forms.get(spaced)!;
  }

  private async tokenize(spaced: boolean): Promise<TokenizedItems> {
    const { tokenizer } = this;
    // After a line break, since some tokenizers put a space at the start of a text.
    const before = tokenizer.encode('\n', false);
    const all: { text: string; tokens: number[] }[] = [];
    for (const text of this.items) {
      const written = spaced && !text.startsWith('<') ? ` ${text}` : text;
      const after = tokenizer.encode(`\n${written}`, false);
      const tokens =
        sharedLength(before, after) === before.length ? after.slice(before.length) : tokenizer.encode(written, false);
      if (tokens.length === 0) throw invalid(`the item ${JSON.stringify(text.slice(0, 60))} has no tokens`);
      if (all.push({ text, tokens }) % STRIDE === 0) await breathe();
    }
    const sorted = sortItems(all);
    const packed = packItems(sorted.map(({ tokens }) => tokens));
    if (packed.length > MAX_PACKED_BYTES)
      throw invalid(`the catalogue has ${packed.length / 4} tokens, and the limit is ${MAX_PACKED_BYTES / 4}`);
    const longest = sorted.reduce((most, { tokens }) => Math.max(most, tokens.length), 0);
    return { packed, key: digest(packed), longest, texts: sorted.map(({ text }) => text) };
  }
}
