// OpenAI's `echo` puts the prompt before the answer. With logprobs it scores the prompt, as evaluation tools need.
import { invalid } from '../errors.js';
import type { Tokenizer } from '../model/text/tokenizer.js';
import { Detokenizer } from './completion/detokenizer.js';

/** The most tokens and alternatives that one request may have echoed, over all its completions. */
const MAX_ECHOED = 65_536;

/** With `alone`, which is `max_tokens` 0, the answer is the prompt and nothing more. */
export type EchoMode = 'before' | 'alone';

/** A prompt as its completions repeat it. */
export interface Echo {
  readonly mode: EchoMode;
  readonly text: string;
  /** Where each of the prompt's tokens starts in the text, in code points. */
  readonly starts: readonly number[];
}

/** `tokens` counts a prompt once for each of its completions. */
export function checkEchoSize(tokens: number, logprobs = 0): void {
  const size = tokens * (1 + logprobs);
  if (size > MAX_ECHOED) {
    const count = `the prompts' tokens, times n, times one more than logprobs, come to ${size}`;
    throw invalid(`echo is limited to ${MAX_ECHOED}, and ${count}`, { param: 'echo' });
  }
}

/** If the prompt came as text, any start or end token that the tokenizer added to it has no text. */
export function echoOf(mode: EchoMode, prompt: readonly number[], cameAsText: boolean, tokenizer: Tokenizer): Echo {
  const added = cameAsText ? tokenizer.encode('') : [];
  const detokenizer = new Detokenizer({ decode: (tokens) => tokenizer.decode(tokens, { keepSpecial: true }) }, []);
  const starts: number[] = [];
  let text = '';
  let characters = 0;
  for (const [at, token] of prompt.entries()) {
    const wasAdded = (at === 0 && token === added[0]) || (at === prompt.length - 1 && token === added.at(-1));
    const piece = wasAdded ? '' : detokenizer.push(token);
    starts.push(characters);
    text += piece;
    characters += [...piece].length;
  }
  return { mode, text, starts };
}
