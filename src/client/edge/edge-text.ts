import type { Tokenizer } from '../../model/text/tokenizer.js';
import { CompletionBuilder, progressOf } from '../../requests/completion/completion-builder.js';
import type { ValidRequest } from '../../requests/validation.js';
import type { FinishReason, Summary, TokenLogprobs } from '../../services/grpc/messages.js';
import type { EdgeChunk, Stretch } from './types.js';

/** An edge request's output: which of it the target has verified, and how to take the rest back. */
export class EdgeText {
  readonly unverified: Stretch[] = [];
  private completion: CompletionBuilder;
  /** How much has been given out since the last verified token. */
  private unverifiedTail: { tokens: number; characters: number } | undefined;

  constructor(
    private readonly request: ValidRequest,
    private readonly tokenizer: Tokenizer,
  ) {
    this.completion = new CompletionBuilder(request, tokenizer);
  }

  /** The summary, which is set once the text has ended. */
  get summary(): Summary | undefined {
    return this.completion.summary;
  }

  /** Whether the text ends in something that the drafter wrote alone. */
  get endsUnverified(): boolean {
    return this.unverifiedTail !== undefined;
  }

  /** Returns the output's tokens so far, with or without the unverified ones at its end. */
  written(withUnverified: boolean): number[] {
    const { output } = this.completion;
    return output.slice(0, output.length - (withUnverified ? 0 : (this.unverifiedTail?.tokens ?? 0)));
  }

  /** Adds tokens from the target. With `correct`, they take the place of the unverified tokens at the text's end. */
  addVerified(
    tokens: readonly number[],
    logprobs: TokenLogprobs[],
    reason: FinishReason | undefined,
    correct: boolean,
  ): EdgeChunk {
    const withdrawn = correct ? this.unverifiedTail : undefined;
    if (withdrawn) {
      const verified = progressOf(this.request.prompt.length, this.written(false));
      this.completion = new CompletionBuilder(this.request, this.tokenizer);
      this.completion.take(verified);
      this.unverified.pop();
    }
    this.unverifiedTail = undefined;
    const output = this.take(tokens, reason);
    return {
      ...output,
      logprobs: logprobs.slice(0, output.tokens.length),
      verified: true,
      ...(withdrawn && { withdrawn }),
    };
  }

  addUnverified(token: number): EdgeChunk {
    const { start } = (this.unverifiedTail && this.unverified.pop()) ?? { start: this.completion.generated };
    const output = this.take(
      [token],
      this.request.sampling.endTokens.includes(token) ? 'FINISH_REASON_STOP' : undefined,
    );
    const end = this.completion.generated;
    this.unverified.push({ start, end });
    this.unverifiedTail = {
      tokens: end - start,
      characters: (this.unverifiedTail?.characters ?? 0) + output.text.length,
    };
    return { ...output, logprobs: [], verified: false };
  }

  private take(tokens: readonly number[], reason: FinishReason | undefined): Pick<EdgeChunk, 'text' | 'tokens'> {
    const { length } = this.completion;
    const full = length + tokens.length >= this.request.maxLength;
    const finishReason = reason ?? (full ? 'FINISH_REASON_LENGTH' : 'FINISH_REASON_UNSPECIFIED');
    const piece = this.completion.take(progressOf(length, tokens, { finishReason }));
    return { text: piece.text, tokens: piece.tokens };
  }
}
