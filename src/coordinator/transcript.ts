import type { Tokenizer } from '../model/text/tokenizer.js';
import { Completion, type Piece } from './completion.js';
import { choicesOf, type Progress, type StoredRequest } from './stored-request.js';

/** All of a request's completions, as its log tells them. */
export class Transcript {
  readonly completions: readonly Completion[];

  constructor(request: StoredRequest, tokenizer: Pick<Tokenizer, 'decode'>, offsets: readonly number[] = []) {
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
      .map((entry): Progress => JSON.parse(entry))
      .map((progress) => this.completions[progress.choice]!.take(progress))
      .filter(({ tokens, summary }) => tokens.length > 0 || summary);
  }
}
