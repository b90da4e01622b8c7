import { invalid } from '../../errors.js';
import { Completion, progressOf } from '../../services/completion/completion.js';
import type { Offering, ValidRequest } from '../../services/completion/request.js';

/** The log of a request that goes on from output that its client has already. */
export function openingLog(request: ValidRequest, written: readonly number[], offering: Offering): string[] {
  if (written.length === 0) return [];
  const { prompt, maxLength } = request;
  const { vocabSize } = offering.architecture;
  if (prompt.length + written.length >= maxLength)
    throw invalid(`${written.length} tokens are written, and the request ends at ${maxLength - prompt.length}`);
  if (written.some((token) => token >= vocabSize))
    throw invalid(`a written token is outside the vocabulary of ${vocabSize}`);
  const [completion, entry] = [new Completion(request, offering.tokenizer), progressOf(prompt.length, written)];
  completion.take(entry);
  if (completion.summary || completion.generated < written.length)
    throw invalid('the written tokens hold an end token or a stop string');
  return [JSON.stringify(entry)];
}
