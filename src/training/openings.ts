// How the training texts begin. The target writes the rest of each.
import type { Input } from '../client/types.js';
import type { Tokenizer } from '../model/text/tokenizer.js';

/** Far more than a run reads. Of more, an even spread is taken. */
const MAX_OPENINGS = 200_000;
const MARKER = 'OUTRIDERMESSAGE';

export interface TrainingInputs {
  readonly prompts: readonly Input[];
  readonly texts: readonly string[];
  readonly chat: boolean;
}

/** A document's start; or a user's turn, so that a chat model writes the question as well as the answer. */
function blank(tokenizer: Tokenizer, chat: boolean): number[] {
  const before = chat ? tokenizer.chatTemplate.render([{ role: 'user', content: MARKER }]).split(MARKER)[0]! : '';
  const tokens = tokenizer.encode(before, !chat);
  return tokens.length > 0 ? tokens : [tokenizer.endTokens[0] ?? 0];
}

/** A prompt keeps its end, and leaves half of `length` for the answer. A text is cut into pieces. */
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
    : [blank(tokenizer, chat).slice(-(length >> 1))];
}
