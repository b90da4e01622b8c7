import type { Tokenizer } from '../model/text/tokenizer.js';
import { Completion, type Piece } from '../services/completion/completion.js';
import { choicesOf, type Entry, type Seat, type StoredRequest } from './stored-request.js';

/** All of a request's completions, as its log tells them. */
export class Transcript {
  readonly completions: readonly Completion[];

  constructor(
    request: StoredRequest,
    tokenizer: Pick<Tokenizer, 'decode'>,
    offsets: readonly number[] = [],
    private readonly onSeat?: (seat: Seat) => void,
  ) {
    this.completions = choicesOf(request).map((choice, index) => new Completion(choice, tokenizer, offsets[index]));
  }

  get ended(): boolean {
    return this.completions.every(({ summary }) => summary);
  }

  get generated(): number {
    return this.completions.reduce((sum, { generated }) => sum + generated, 0);
  }

  /** What is new in these entries. */
  read(entries: readonly string[]): Piece[] {
    return entries
      .map((text) => {
        const entry: Entry = JSON.parse(text);
        if (entry.seat) this.onSeat?.(entry.seat);
        return this.completions[entry.choice]!.take(entry);
      })
      .filter(({ tokens, summary }) => tokens.length > 0 || summary);
  }
}
