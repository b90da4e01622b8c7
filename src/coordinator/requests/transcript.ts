import type { Tokenizer } from '../../model/text/tokenizer.js';
import { CompletionBuilder, type CompletionDelta } from '../../requests/completion/completion-builder.js';
import { choicesOf, parseEntry, type SequenceLocation, type StoredRequest } from '../state/stored-request.js';

/** The choices from `from` up to, but not including, `to`. */
export interface ChoiceRange {
  readonly from: number;
  readonly to: number;
}

export interface TranscriptOptions {
  /** What the reader has of each choice already. */
  readonly offsets?: readonly number[];
  /** The only choices that are wanted. */
  readonly choices?: ChoiceRange | undefined;
  readonly onSeat?: (seat: SequenceLocation) => void;
}

/** Finding an entry's choice this way is far quicker than parsing it. A quote inside a string would be escaped. */
const CHOICE = /"choice":(\d+)/;

/** A request's completions, as its log tells them. */
export class Transcript {
  /** Those that are wanted, in order. */
  readonly completions: readonly CompletionBuilder[];
  private readonly first: number;

  constructor(
    request: StoredRequest,
    tokenizer: Pick<Tokenizer, 'decode'>,
    private readonly options: TranscriptOptions = {},
  ) {
    const { offsets = [], choices } = options;
    this.first = choices?.from ?? 0;
    this.completions = choicesOf(request)
      .slice(this.first, choices?.to)
      .map((choice, index) => new CompletionBuilder(choice, tokenizer, offsets[this.first + index]));
  }

  get ended(): boolean {
    return this.completions.every(({ summary }) => summary);
  }

  get generated(): number {
    return this.completions.reduce((sum, { generated }) => sum + generated, 0);
  }

  /** What is new in these entries. */
  read(entries: readonly string[]): CompletionDelta[] {
    const { choices, onSeat } = this.options;
    return entries
      .filter((text) => !choices || this.completions[Number(CHOICE.exec(text)?.[1]) - this.first])
      .map((text) => {
        const entry = parseEntry(text, this.first + this.completions.length);
        if (entry.seat) onSeat?.(entry.seat);
        return this.completions[entry.choice - this.first]!.take(entry);
      })
      .filter(({ tokens, summary }) => tokens.length > 0 || summary);
  }
}
