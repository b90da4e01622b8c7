// Builds a grammar in XGrammar's EBNF, which is llama.cpp's GBNF with a few additions. Everything in this folder returns
// expressions: pieces of EBNF that can stand in a sequence with no further brackets.
import { invalid } from '../../errors.js';
import { escapeOf } from './character-set.js';

/** The most characters that a grammar may have. */
export const MAX_GRAMMAR_LENGTH = 500_000;
/** A rule's name, a literal, a character class or a comment. */
export const EBNF_TOKEN = /[A-Za-z_][\w.-]*|"(?:[^"\\\n]|\\.)*"?|\[(?:[^\]\\\n]|\\.)*\]?|#.*/g;

export const EMPTY = '""';

export function literal(text: string): string {
  const escaped = text.replace(/["\\]|[^ -~]/gu, (character) =>
    character === '"' || character === '\\' ? `\\${character}` : escapeOf(character.codePointAt(0)!),
  );
  return `"${escaped}"`;
}

/** There must be at least one alternative. */
export function either(alternatives: readonly string[]): string {
  const distinct = [...new Set(alternatives)];
  return distinct.length === 1 ? distinct[0]! : `(${distinct.join(' | ')})`;
}

/** Repeats an expression from `min` to `max` times. `max` may be Infinity. */
export function repeat(expression: string, min: number, max: number): string {
  if (max === 0) return EMPTY;
  if (min === 1 && max === 1) return expression;
  // The library has a fast path for a class that is repeated with no brackets around it.
  const atom = /^(\[[^\] ]*\]|[\w-]+)$/.test(expression) ? expression : `(${expression})`;
  if (max < Infinity) return `${atom}{${min},${max}}`;
  return min === 0 ? `${atom}*` : `${repeat(expression, min, min)} ${atom}*`;
}

/** Rewrites the two forms of llama.cpp's GBNF that XGrammar lacks: a dot for any character, and an empty alternative. */
export function fromGbnf(grammar: string): string {
  const forms = new RegExp(`${EBNF_TOKEN.source}|(\\.)|((?:::=|[(|])(?=\\s*\\|)|\\|(?=\\s*\\)))`, 'g');
  return grammar.replace(forms, (found, dot, beforeEmpty) => (dot ? '[^]' : beforeEmpty ? `${found} ${EMPTY}` : found));
}

export function checkGrammarLength(length: number): void {
  if (length > MAX_GRAMMAR_LENGTH)
    throw invalid(`the grammar of the answer comes to over ${MAX_GRAMMAR_LENGTH} characters, which is the limit`);
}

/** The rules of one grammar. */
export class Rules {
  private readonly names = new Map<unknown, string>();
  private readonly lines: string[] = [];
  private length = 0;

  /**
   * Returns the name of the rule for a key, and writes the rule if it is new. `body` is given that name, and may use
   * it, or ask for the same key again.
   */
  named(key: unknown, body: (name: string) => string): string {
    const known = this.names.get(key);
    if (known) return known;
    const name = `r${this.names.size}`;
    this.names.set(key, name);
    this.add(`${name} ::= ${body(name)}`);
    return name;
  }

  /** Gives an expression a name, so that it can be used several times without being repeated. */
  define(expression: string): string {
    return /^r\d+$/.test(expression) ? expression : this.named(`::= ${expression}`, () => expression);
  }

  /** Takes in a whole grammar under names of its own, and returns the name of its root. */
  include(grammar: string): string {
    const defined = new Set([...grammar.matchAll(/^[ \t]*([\w.-]+)\s*::=/gm)].map(([, name]) => name));
    this.add(grammar.replace(EBNF_TOKEN, (token) => (defined.has(token) ? `given-${token}` : token)));
    return 'given-root';
  }

  /** Returns the grammar whose root is this expression. */
  toGrammar(root: string): string {
    this.add(`root ::= ${root}`);
    return `${this.lines.join('\n')}\n`;
  }

  private add(line: string): void {
    this.length += line.length + 1;
    checkGrammarLength(this.length);
    this.lines.push(line);
  }
}
