import type { Tokenizer } from '../../model/text/tokenizer.js';

/** A character takes at most four bytes, so this many tokens always reach back to the start of one. */
const CONTEXT_TOKENS = 4;
/** Tokens that never complete a character would otherwise be decoded again for ever. */
const MAX_HELD_TOKENS = 32;
const INCOMPLETE = '\uFFFD';

/** The text's length without the incomplete characters at its end. */
function wholeLength(text: string): number {
  let end = text.length;
  while (text[end - 1] === INCOMPLETE) end--;
  return end;
}

/**
 * Turns tokens into text as they come. A token's text can depend on the one before it (a leading space,
 * the rest of a character), so new tokens are decoded behind a few settled ones, whose text is then cut off.
 */
export class Detokenizer {
  private settled: number[];
  private held: number[] = [];
  /** How many characters of the held tokens' text were whole, and have been returned already. */
  private released = 0;
  /** How many broken characters were dropped from the held tokens. They come out before the next whole one. */
  private broken = 0;

  constructor(
    private readonly tokenizer: Pick<Tokenizer, 'decode'>,
    prompt: readonly number[],
  ) {
    // Start at a whole character: some decoders spoil a run of bytes that starts inside one.
    const tails = Array.from({ length: CONTEXT_TOKENS + 1 }, (_, skip) =>
      skip < CONTEXT_TOKENS ? prompt.slice(skip - CONTEXT_TOKENS) : [],
    );
    this.settled = tails.find((tail) => !tokenizer.decode(tail).includes(INCOMPLETE))!;
  }

  /** The text that this token completes. A character that the output never completes is left out. */
  push(token: number): string {
    this.held.push(token);
    const whole = this.heldText();
    const end = wholeLength(whole);
    let text = '';
    if (end > this.released) {
      text = INCOMPLETE.repeat(this.broken) + whole.slice(this.released, end);
      this.released = end;
      this.broken = 0;
    }
    if (end === whole.length && whole !== '') {
      this.settled = this.held;
      this.held = [];
      this.released = 0;
    } else if (this.held.length > MAX_HELD_TOKENS) {
      this.shorten(whole);
    }
    return text;
  }

  private heldText(): string {
    const before = this.tokenizer.decode(this.settled);
    const whole = this.tokenizer.decode([...this.settled, ...this.held]);
    // Some decoders also spoil the settled bytes that come before a bad one.
    return whole.startsWith(before) ? whole.slice(before.length) : this.tokenizer.decode(this.held);
  }

  /** Keeps only the tokens that could still be part of the next character. `whole` is the text of all that are held. */
  private shorten(whole: string): void {
    const unreleased = whole.length - this.released;
    const withText = this.held.filter((token) => this.tokenizer.decode([token, token]) !== '');
    this.held = withText.slice(-CONTEXT_TOKENS);
    const { length } = this.heldText();
    this.released = Math.max(0, length - unreleased);
    this.broken += Math.max(0, unreleased - length);
  }
}
