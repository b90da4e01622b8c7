import path from 'node:path';
import { Tokenizer as LibraryTokenizer } from '@huggingface/tokenizers';
import { messageOf } from '../../errors.js';
import { CONFIG, GENERATION_CONFIG, type ModelSource } from '../checkpoint/layout.js';
import { damaged, digest, readJson } from '../files.js';
import { type ChatMessage, ChatTemplate } from './chat-template.js';
import { spellingOf } from './token-bytes.js';
import { readTokenizerFiles } from './tokenizer-files.js';

/** What we use of the library, whose own declarations do not resolve under Node's module rules. */
interface Backend {
  readonly model: { readonly vocab: readonly (string | undefined)[] };
  encode(text: string, options: { add_special_tokens: boolean }): { ids: number[] };
  decode(ids: number[], options: { skip_special_tokens: boolean; clean_up_tokenization_spaces: boolean }): string;
  token_to_id(token: string): number | undefined;
  get_added_tokens_decoder(): Map<number, unknown>;
}

/** A checkpoint's own tokenizer, chat template and end tokens. */
export class Tokenizer {
  readonly chatTemplate: ChatTemplate;
  readonly endTokens: readonly number[];
  /** No token stands for more characters than this. */
  readonly longestToken: number;
  private readonly backend: Backend;
  private readonly added: Map<number, unknown>;
  private readonly spell: (token: string) => Buffer;

  /** `chatTemplate` takes the place of the checkpoint's own. */
  constructor(source: ModelSource, chatTemplate?: string) {
    const files = readTokenizerFiles(source);
    try {
      this.backend = new LibraryTokenizer(files.definition, files.config);
    } catch (error) {
      throw damaged(`the tokenizer of ${source.name}`, messageOf(error));
    }
    this.chatTemplate = new ChatTemplate(source, files, chatTemplate);
    this.added = this.backend.get_added_tokens_decoder();
    this.spell = spellingOf(files.definition);
    this.longestToken = this.backend.model.vocab.reduce((most, token) => Math.max(most, token?.length ?? 0), 1);
    const configured = [GENERATION_CONFIG, CONFIG]
      .map((file) => readJson(path.join(source.folder, file))?.eos_token_id)
      .find((ids) => ids !== undefined && ids !== null);
    const ends = [configured, this.backend.token_to_id(files.specialTokens.eos_token ?? '')].flat();
    this.endTokens = [...new Set(ends.filter((id) => typeof id === 'number'))];
  }

  /** Of what each id means, added tokens aside. Corpora name their tokenizer by it, so it must never change. */
  get identity(): string {
    const ordinary = [...this.backend.model.vocab.entries()].filter(([id, token]) => token && !this.added.has(id));
    return digest(JSON.stringify(ordinary));
  }

  /** A prompt as typed, or a conversation up to where the answer starts. */
  encodeInput({ prompt, messages = [] }: { prompt?: string; messages?: readonly ChatMessage[] }): number[] {
    return prompt === undefined ? this.encode(this.chatTemplate.render(messages), false) : this.encode(prompt);
  }

  /** A rendered chat holds its special tokens already. */
  encode(text: string, addSpecialTokens = true): number[] {
    return this.backend.encode(text, { add_special_tokens: addSpecialTokens }).ids;
  }

  /** Special tokens, and ids that only pad the model's vocabulary, give no text. */
  decode(tokens: readonly number[]): string {
    const known = tokens.filter((token) => this.backend.model.vocab[token] !== undefined);
    if (known.length === 0) return '';
    return this.backend.decode(known, { skip_special_tokens: true, clean_up_tokenization_spaces: false });
  }

  /** What one token stands for, which may be part of a character. A special token gives its name. */
  bytesOf(token: number): Buffer {
    const text = this.backend.model.vocab[token] ?? '';
    return this.added.has(token) ? Buffer.from(text) : this.spell(text);
  }

  /** Whether each id means the same in both. Tokens that only one of them has added do not count. */
  matches(other: Tokenizer): boolean {
    const within = (a: Backend, b: Backend) => {
      const added = a.get_added_tokens_decoder();
      return a.model.vocab.every((token, id) => token === (b.model.vocab[id] ?? (added.has(id) ? token : undefined)));
    };
    return within(this.backend, other.backend) && within(other.backend, this.backend);
  }
}
