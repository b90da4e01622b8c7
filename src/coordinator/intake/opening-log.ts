import { invalid } from '../../errors.js';
import { CompletionBuilder, progressOf } from '../../requests/completion/completion-builder.js';
import type { ServedModel, ValidRequest } from '../../requests/validation.js';

/** The most tokens in one entry. A reader makes text from a whole entry at once, so none may be long. */
const ENTRY_TOKENS = 256;

/** Returns the first log entries of an edge request, which hold `written`: the output that its client already has. */
export function openingLog(request: ValidRequest, written: readonly number[], servedModel: ServedModel): string[] {
  if (written.length === 0) return [];
  const { prompt, maxLength } = request;
  const { vocabSize } = servedModel.architecture;
  if (prompt.length + written.length >= maxLength)
    throw invalid(`${written.length} tokens are written, and the request ends at ${maxLength - prompt.length}`);
  if (written.some((token) => token >= vocabSize))
    throw invalid(`a written token is outside the vocabulary of ${vocabSize}`);
  const entries = Array.from({ length: Math.ceil(written.length / ENTRY_TOKENS) }, (_, index) => {
    const from = index * ENTRY_TOKENS;
    return progressOf(prompt.length + from, written.slice(from, from + ENTRY_TOKENS));
  });
  const completion = new CompletionBuilder(request, servedModel.tokenizer);
  for (const entry of entries) completion.take(entry);
  if (completion.summary || completion.generated < written.length)
    throw invalid('the written tokens hold an end token or a stop string');
  return entries.map((entry) => JSON.stringify(entry));
}
