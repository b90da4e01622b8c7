// How the training texts begin. The target writes the rest of each.
import type { Input } from '../client/types.js';
import type { Tokenizer } from '../model/text/tokenizer.js';

/** Far more openings than a run reads. If there are more still, an even spread of them is taken. */
const MAX_OPENINGS = 200_000;
const MARKER = 'OUTRIDERMESSAGE';

export interface TrainingInputs {
  readonly prompts: readonly Input[];
  readonly texts: readonly string[];
  readonly chat: boolean;
}

/**
 * Returns the opening to use when none is given: the start of a document, or of a user's turn, so that a chat model
 * writes the question as well as the answer.
 */
function emptyOpening(tokenizer: Tokenizer, chat: boolean): number[] {
  const before = chat ? tokenizer.chatTemplate.render([{ role: 'user', content: MARKER }]).split(MARKER)[0]! : '';
  const tokens = tokenizer.encode(before, !chat);
  return tokens.length > 0 ? tokens : [tokenizer.endTokens[0] ?? 0];
}

/**
 * Tokenizes the openings. A prompt keeps its end, and leaves half of `length` for the answer. A text is cut into pieces
 * of `length` tokens.
 */
export function openingsOf({ prompts, texts, chat }: TrainingInputs, tokenizer: Tokenizer, length: number): number[][] {
  const pieces = texts.flatMap((text) => {
    const tokens = tokenizer.encode(text);
    return Array.from({ length: Math.ceil(tokens.length / length) }, (_, at) =>
      tokens.slice(at * length, (at + 1) * length),
    );
  });
  const asked = prompts.map((input) => tokenizer.encodeInput(input).slice(-(length >> 1)));
  const all = [...asked, ...pieces].filter((tokens) => tokens.length > 0);
  const stride = Math.ceil(all.length / MAX_OPENINGS);
  return all.length > 0
    ? all.filter((_, index) => index % stride === 0)
    : [emptyOpening(tokenizer, chat).slice(-(length >> 1))];
}
