import type { Tokenizer } from '../../model/text/tokenizer.js';
import { CompletionBuilder, type CompletionDelta } from '../../requests/completion/completion-builder.js';
import { choicesOf, parseEntry, type SequenceLocation, type StoredRequest } from '../state/stored-request.js';

/** The choices from `from` up to, but not including, `to`. */
export interface ChoiceRange {
  readonly from: number;
  readonly to: number;
}

export interface TranscriptOptions {
  /** For each choice, the offset up to which the client already has the output. */
  readonly offsets?: readonly number[];
  /** The only choices that are wanted. */
  readonly choices?: ChoiceRange | undefined;
  /** Called for each entry that says where an edge request's sequence is being decoded. */
  readonly onLocation?: (location: SequenceLocation) => void;
}

/** Finding an entry's choice this way is far quicker than parsing it. A quote inside a string would be escaped. */
const CHOICE = /"choice":(\d+)/;

/** Rebuilds a request's completions from the entries of its log. */
export class Transcript {
  /** The completions of the wanted choices, in order. */
  readonly completions: readonly CompletionBuilder[];
  private readonly first: number;

  constructor(
    request: StoredRequest,
    tokenizer: Pick<Tokenizer, 'decode' | 'decodeWithMarkers'>,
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

  /** Takes in log entries, and returns a delta for each one that has something new for the client. */
  read(entries: readonly string[]): CompletionDelta[] {
    const { choices, onLocation } = this.options;
    return entries
      .filter((text) => !choices || this.completions[Number(CHOICE.exec(text)?.[1]) - this.first])
      .map((text) => {
        const entry = parseEntry(text, this.first + this.completions.length);
        if (entry.seat) onLocation?.(entry.seat);
        return this.completions[entry.choice - this.first]!.take(entry);
      })
      .filter(({ tokens, summary }) => tokens.length > 0 || summary);
  }
}
