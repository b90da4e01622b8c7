// Text to token ids, in the stages of a tokenizer.json: added tokens, the normaliser, the pre-tokenizer and the model.
import { invalid } from '../../errors.js';
import type { Json } from '../files.js';
import { type AddedToken, TokenSplitter, withoutGuards } from './added-tokens.js';
import { Bpe, type BpeDefinition } from './bpe.js';
import { type PreTokenizer, preTokenizerOf } from './pre-tokenizer.js';

/**
 * The longest run of combining marks allowed. Normalising a run takes quadratic time, and no language needs over 30.
 */
const MAX_COMBINING_MARKS = 256;

/** The stages of @huggingface/tokenizers, which are used for whatever is not written here. */
export interface LibraryStages {
  readonly added_tokens: readonly AddedToken[];
  readonly normalizer: ((text: string) => string) | null;
  readonly pre_tokenizer: (text: string, options: { section_index: number }) => string[];
  readonly model: ((words: string[]) => string[]) & { readonly unk_token_id: number };
  token_to_id(token: string): number | undefined;
}

/** Whether our own BPE encodes this `model` of a tokenizer.json. */
export function isPlainBpe(model: Json | undefined): model is Json & BpeDefinition {
  const isBpe = (model?.type ?? 'BPE') === 'BPE' && Array.isArray(model?.merges);
  return isBpe && !model?.end_of_word_suffix && !model?.continuing_subword_prefix;
}

function checkMarks(text: string): void {
  for (const [run] of text.matchAll(/\p{M}+/gu)) {
    if (run.length > MAX_COMBINING_MARKS && [...run].length > MAX_COMBINING_MARKS)
      throw invalid(`the text has over ${MAX_COMBINING_MARKS} combining marks in a row, which is the limit`);
  }
}

export class TokenEncoder {
  private readonly rawTokens: TokenSplitter;
  private readonly normalisedTokens: TokenSplitter;
  private readonly normalise: (text: string) => string;
  private readonly reordersMarks: boolean;
  private readonly preTokenize: PreTokenizer;
  private readonly encodeWord: (word: string, output: number[]) => void;

  /** `definition` is in the form of tokenizer.json. */
  constructor(definition: Json, library: LibraryStages) {
    const added = library.added_tokens;
    this.normalise = library.normalizer ?? ((text) => text);
    this.reordersMarks = /"(NFK?[CD]|Precompiled|BertNormalizer)"/.test(JSON.stringify(definition.normalizer ?? null));
    this.rawTokens = new TokenSplitter(added.filter(({ normalized }) => !normalized));
    this.normalisedTokens = new TokenSplitter(
      added
        .filter(({ normalized }) => normalized)
        .map((token) => ({ ...token, content: this.normalise(token.content) })),
    );
    this.preTokenize =
      preTokenizerOf(definition.pre_tokenizer as Json | null) ??
      ((text, atStart, emit) => {
        for (const word of library.pre_tokenizer(text, { section_index: atStart ? 0 : 1 })) emit(word);
      });
    const model = definition.model as Json | undefined;
    const bpe = isPlainBpe(model) ? new Bpe(model) : undefined;
    this.encodeWord =
      bpe?.encode.bind(bpe) ??
      ((word, output) => {
        for (const token of library.model([word]))
          output.push(library.token_to_id(token) ?? library.model.unk_token_id);
      });
  }

  /** Encodes a text, and adds no tokens at its ends. If `guarded`, the text has been through a `ControlTokenGuard`. */
  encode(text: string, guarded = false): number[] {
    if (this.reordersMarks) checkMarks(text);
    const output: number[] = [];
    const emit = (word: string) => this.encodeWord(word, output);
    for (const section of this.rawTokens.split(text)) {
      const parts = typeof section === 'number' ? [section] : this.normalisedTokens.split(this.normalise(section));
      for (const part of parts) {
        if (typeof part === 'number') output.push(part);
        else this.preTokenize(guarded ? withoutGuards(part) : part, output.length === 0, emit);
      }
    }
    return output;
  }
}
