// A prediction is text that a client expects most of the answer to repeat, as in OpenAI's Predicted Outputs. Drafters
// guess from it, and the target never sees it.
import { invalid } from '../errors.js';
import type { Architecture } from '../model/families/architecture.js';
import { isJsonObject } from '../model/files.js';
import type { Tokenizer } from '../model/text/tokenizer.js';

/** Reads OpenAI's `prediction` field, and returns its text. Null stands for not given. */
export function parsePrediction(value: unknown): string | undefined {
  if (value === undefined || value === null) return undefined;
  if (!isJsonObject(value))
    throw invalid('prediction must be an object, such as {"type": "content", "content": "the expected text"}', {
      param: 'prediction',
    });
  if (value.type !== 'content') throw invalid('prediction.type must be "content"', { param: 'prediction.type' });
  const textOfPart = (part: unknown) => (isJsonObject(part) && part.type === 'text' ? part.text : undefined);
  const texts = Array.isArray(value.content) ? value.content.map(textOfPart) : [value.content];
  if (texts.every((text) => typeof text === 'string')) return texts.join('');
  throw invalid('prediction.content must be text, or parts of type text', { param: 'prediction.content' });
}

/** Returns a prediction's tokens, or undefined if it has none. No answer is longer than the context, so neither may it be. */
export function tokenizePrediction(
  text: string | undefined,
  model: { readonly name: string; readonly architecture: Architecture; readonly tokenizer: Tokenizer },
): number[] | undefined {
  if (!text) return undefined;
  const { contextLength, vocabSize } = model.architecture;
  const tooLong = (size: string) =>
    invalid(
      `the prediction is too long: it has ${size}, and the context of ${model.name} holds ${contextLength} tokens`,
      {
        param: 'prediction',
      },
    );
  // Text that cannot fit is not tokenized.
  if (text.length > contextLength * model.tokenizer.longestToken) throw tooLong(`${text.length} characters`);
  // A tokenizer may have added tokens that the model lacks, and so could never write.
  const tokens = model.tokenizer.encodeLiteral(text).filter((token) => token < vocabSize);
  if (tokens.length > contextLength) throw tooLong(`${tokens.length} tokens`);
  return tokens.length > 0 ? tokens : undefined;
}
