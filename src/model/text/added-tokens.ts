// Added tokens are found in a text before the rest of it is tokenized. The special ones among them, such as <|im_end|>,
// are control tokens: they give a conversation its structure, so a message must not be able to write one.

/** An entry of a tokenizer.json's `added_tokens`. */
export interface AddedToken {
  readonly id: number;
  readonly content: string;
  readonly special: boolean;
  /** Whether the token is looked for after the text has been normalised. */
  readonly normalized: boolean;
  /** Whether the token swallows the white space before it. `rstrip` says the same of the space after it. */
  readonly lstrip: boolean;
  readonly rstrip: boolean;
  /** Whether the token counts only as a whole word. */
  readonly single_word: boolean;
}

/**
 * Put inside a control token's name, this keeps it from being found. Unicode sets the character aside for a program's
 * own use, and a template's filters, such as `tojson`, leave it as it is.
 */
const GUARD = '\uFDD0';
const WORD_CHARACTER = '[\\p{Alphabetic}\\p{M}\\p{Nd}\\p{Pc}]';
const SPACE = /\p{White_Space}/u;

const literal = (text: string) => text.replace(/[$()*+./?[\\\]^{|}]/g, '\\$&');
/** A pattern that matches any of the alternatives, or nothing if there are none. */
const anyOf = (alternatives: readonly string[]) => alternatives.join('|') || '[]';

/** Cuts a text at the given tokens. Where several start at one place, the longest wins. */
export class TokenSplitter {
  private readonly tokens: Map<string, AddedToken>;
  private readonly pattern: RegExp;

  constructor(tokens: readonly AddedToken[]) {
    this.tokens = new Map(tokens.filter(({ content }) => content !== '').map((token) => [token.content, token]));
    const alternatives = [...this.tokens.values()]
      .sort((a, b) => b.content.length - a.content.length)
      .map(({ content, single_word }) =>
        single_word ? `(?<!${WORD_CHARACTER})${literal(content)}(?!${WORD_CHARACTER})` : literal(content),
      );
    this.pattern = new RegExp(anyOf(alternatives), 'gu');
  }

  /** Yields each added token's id, and the stretches of text between them. */
  *split(text: string): Generator<number | string> {
    let end = 0;
    for (const { 0: content, index } of text.matchAll(this.pattern)) {
      const { id, lstrip, rstrip } = this.tokens.get(content)!;
      let start = index;
      while (lstrip && start > end && SPACE.test(text[start - 1]!)) start--;
      if (start > end) yield text.slice(end, start);
      yield id;
      end = Math.max(end, index + content.length);
      while (rstrip && SPACE.test(text[end] ?? '')) end++;
    }
    if (end < text.length) yield text.slice(end);
  }
}

/** Keeps control tokens' names as text on their way through a chat template. */
export class ControlTokenGuard {
  private readonly names: readonly string[];
  /** Matches the first character of a name by looking ahead, so that overlapping names are all found. */
  private readonly starts: RegExp;

  constructor(tokens: readonly AddedToken[]) {
    this.names = tokens.filter(({ special }) => special).map(({ content }) => content);
    this.starts = new RegExp(`(?=${anyOf(this.names.map(literal))}).`, 'gsu');
  }

  /**
   * Puts GUARD inside each control token's name. A name that is only begun at the text's end is guarded too, since the
   * next message could finish it.
   */
  protect(text: string): string {
    const guarded = text.toWellFormed().replaceAll(GUARD, '\uFFFD').replace(this.starts, `$&${GUARD}`);
    const trimmed = guarded.trimEnd();
    const begun = (name: string) => {
      for (let at = name.indexOf(trimmed.at(-1)!); at >= 0; at = name.indexOf(trimmed.at(-1)!, at + 1))
        if (trimmed.endsWith(name.slice(0, at + 1))) return true;
      return false;
    };
    return trimmed !== '' && this.names.some(begun) ? trimmed + GUARD + guarded.slice(trimmed.length) : guarded;
  }
}

export function withoutGuards(text: string): string {
  return text.replaceAll(GUARD, '');
}
