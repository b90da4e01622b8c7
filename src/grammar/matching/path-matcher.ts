import type { Path } from '../../decoding/path-map.js';
import { sharedLength } from '../../decoding/prefixes.js';
import type { Tokenizer } from '../../model/text/tokenizer.js';
import type { LibraryMatcher } from './library.js';
import { BETWEEN_CHARACTERS, type Utf8Masks } from './utf8-masks.js';

/** The most characters of forced text that are turned into tokens at once. */
const MAX_FORCED_LENGTH = 256;
const QUOTE = 0x22;

function maskOfOne(token: number): Int32Array {
  return new Int32Array((token >> 5) + 1).fill(1 << (token & 31), -1);
}

/**
 * Answers questions about the paths that may follow one text. The library's matcher has one position, so this moves it
 * from path to path. The library's vocabulary has one token more than the model's, which stands for every end token.
 */
export class PathMatcher {
  /** The tokens that the matcher has taken after the committed ones. */
  private readonly path: number[] = [];
  /** Where the committed tokens end within a character. */
  private utf8State = BETWEEN_CHARACTERS;

  constructor(
    private readonly matcher: LibraryMatcher,
    private readonly tokenizer: Tokenizer,
    private readonly utf8: Utf8Masks,
    private readonly endTokens: readonly number[],
  ) {}

  /** Adds tokens to the text. It returns false if the grammar does not allow them. */
  commit(tokens: Path): boolean {
    if (tokens.length === 0) return true;
    const isLegal = this.moveTo(tokens);
    this.path.length = 0;
    this.utf8State = this.utf8.after(this.utf8State, tokens) ?? BETWEEN_CHARACTERS;
    return isLegal;
  }

  /** Moves to the end of the path, or as far as the grammar allows, and says whether that is the whole way. */
  moveTo(path: Path): boolean {
    const shared = sharedLength(this.path, path);
    if (shared < this.path.length) this.matcher.rollBack(this.path.splice(shared).length);
    for (const token of path.slice(shared)) {
      if (!this.accept(token)) return false;
      this.path.push(token);
    }
    return true;
  }

  /**
   * Returns a bit for each token, which is set if the token may follow the path. Within forced text only the tokenizer's
   * own choice may. A model that did not expect that text would spell it in scraps, and then read it poorly.
   */
  async maskAfter(path: Path): Promise<Int32Array> {
    if (!this.moveTo(path) || this.matcher.isTerminated()) return new Int32Array(0);
    const [spelling] = this.spellForcedText().slice(0, -1);
    if (spelling !== undefined && this.moveTo([...path, spelling])) return maskOfOne(spelling);
    const mask = await this.matcher.getNextTokenBitmask();
    const end = this.tokenizer.size;
    const mayEnd = (mask[end >> 5]! >>> (end & 31)) & 1;
    // This also clears the end's own bit, which is no token of the model's.
    this.utf8.restrict(mask, this.utf8.after(this.utf8State, path) ?? BETWEEN_CHARACTERS);
    for (const token of mayEnd ? this.endTokens : []) mask[token >> 5]! |= 1 << (token & 31);
    return mask;
  }

  /**
   * Returns the tokens of the text that the grammar forces after the path. It returns
   * undefined if the path itself is not allowed.
   */
  forcedAfter(path: Path): number[] | undefined {
    if (!this.moveTo(path)) return undefined;
    const tokens = this.spellForcedText();
    // The last token may join with what the model chooses next, as a space does with `true`. A quote seldom does.
    const endsInQuote = tokens.length > 0 && this.tokenizer.bytesOf(tokens.at(-1)!).at(-1) === QUOTE;
    const sure = endsInQuote ? tokens : tokens.slice(0, -1);
    this.moveTo([...path, ...sure]);
    return this.path.slice(path.length);
  }

  dispose(): void {
    this.matcher.dispose();
  }

  private spellForcedText(): number[] {
    const text = this.matcher.isTerminated() ? '' : this.matcher.findJumpForwardString();
    return text === '' ? [] : this.tokenizer.encodeContinuation(text.slice(0, MAX_FORCED_LENGTH).toWellFormed());
  }

  private accept(token: number): boolean {
    const { matcher, tokenizer } = this;
    if (matcher.isTerminated()) return false;
    if (tokenizer.isText(token) && matcher.acceptToken(token)) return true;
    return this.endTokens.includes(token) && matcher.acceptToken(tokenizer.size);
  }
}
