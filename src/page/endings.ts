// Words for why an answer ended, or was refused, and for what the user can do about it.

import type { AnswerView } from './answer-view.js';
import { count } from './dom.js';
import { type AnswerEnding, type CompletionRequest, TooLong } from './server.js';

/** Says why an answer that the server finished ends where it does. */
export function explainFinish(
  { reason }: AnswerEnding,
  request: CompletionRequest,
  view: AnswerView,
  context: number,
): string {
  const chat = 'messages' in request;
  if (reason === 'stop') {
    if (view.text.trim() !== '') return 'Done: the model ended the text itself, with its end token.';
    const advice = chat ? 'Try other words, or another seed.' : 'Try a prompt that stops in the middle of a sentence.';
    return `The answer is empty: the model wrote its end token before any text. ${advice}`;
  }
  if (view.tokenIds.length >= request.max_tokens)
    return `Cut off at the token limit of ${request.max_tokens}. For more, raise it under Settings.`;
  const advice = chat ? 'Start a new conversation to go on.' : 'A shorter prompt leaves more room.';
  return `Cut off: the model's context of ${count(context, 'token')} is full. ${advice}`;
}

/** Says why an answer that was stopped, or that failed on the way, is incomplete. */
export function explainInterruption(error: Error, signal: AbortSignal): string {
  return signal.aborted ? 'Stopped before the end.' : `Cut off: ${error.message}.`;
}

/** Adds advice to the error if the request was too long. */
export function withAdvice(error: Error, request: CompletionRequest): Error {
  if (!(error instanceof TooLong)) return error;
  const advice =
    'messages' in request && request.messages.length > 1
      ? 'The conversation has outgrown the context. Start a new conversation, and send your message there'
      : 'Shorten the text, and send it again';
  const alternative = error.message.includes('max_tokens') ? ', or lower the token limit under Settings' : '';
  return new Error(`${error.message}. ${advice}${alternative}`);
}
