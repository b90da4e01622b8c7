import type { CompletionDelta } from '../../../requests/completion/completion-builder.js';
import type { ChoiceRange } from '../../requests/transcript.js';

/** Reads the request's deltas from the start: all of them, or only those of some choices. */
export type DeltaSource = (choices?: ChoiceRange) => AsyncIterable<CompletionDelta>;

/** Writes one request's answer in the form of one API. */
export interface AnswerWriter {
  /** Resolves once the request has ended well: with the answer's JSON or, if that is large, with its parts in order. */
  whole(read: DeltaSource): Promise<string | AsyncIterable<string>>;
  /** Yields the answer as server-sent events. */
  events(deltas: AsyncIterable<CompletionDelta>): AsyncIterable<string>;
  /** The last event of a stream that has failed. */
  errorEvent(error: unknown): string;
}
