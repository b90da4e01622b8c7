import type { Tokenizer } from '../../model/text/tokenizer.js';

/** A character takes at most four bytes, so this many tokens always reach back to the start of one. */
const CONTEXT_TOKENS = 4;
const INCOMPLETE = '\uFFFD';

/**
 * Turns tokens into text as they come. A token's text can depend on the one before it (a leading space,
 * the rest of a character), so new tokens are decoded behind a few settled ones, whose text is then cut off.
 */
export class Detokenizer {
  private settled: number[];
  private held: number[] = [];
  /** The characters of the held tokens' text that were whole, and are out already. */
  private released = 0;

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
    const before = this.tokenizer.decode(this.settled);
    let whole = this.tokenizer.decode([...this.settled, ...this.held]);
    // Those decoders also spoil the settled bytes before a bad one.
    whole = whole.startsWith(before) ? whole.slice(before.length) : this.tokenizer.decode(this.held);
    let end = whole.length;
    while (whole[end - 1] === INCOMPLETE) end--;
    const text = whole.slice(this.released, end);
    this.released = Math.max(this.released, end);
    if (end === whole.length && whole !== '') {
      this.settled = this.held;
      this.held = [];
      this.released = 0;
    }
    return text;
  }
}
