// What a grammar thread and its owner say to each other.
import type { MessagePort } from 'node:worker_threads';
import type { Path } from '../../decoding/path-map.js';
import type { Failure } from '../../errors.js';

export interface GrammarThreadData {
  /** The folder that has the model's tokenizer. */
  readonly folder: string;
  /** Where the answers to queries go. The owner reads them there without returning to its event loop. */
  readonly answers: MessagePort;
  /** One shared integer, which counts the answers. The owner waits on it. */
  readonly answerCount: Int32Array;
}

/** A question about some paths that may follow a matcher's text. */
export interface Question<Kind extends keyof Answers = keyof Answers> {
  readonly kind: Kind;
  readonly paths: readonly Path[];
}

/** The answer to each kind of question, for one path, as `PathMatcher` describes it. */
export interface Answers {
  readonly mask: Int32Array;
  readonly legal: boolean;
  readonly forced: number[] | undefined;
}

/** `key` names a compiled grammar, and `matcher` numbers one text's position in it. */
export type GrammarCommand =
  | { readonly type: 'compile'; readonly key: string; readonly grammar: string }
  | { readonly type: 'forget'; readonly key: string }
  | { readonly type: 'open'; readonly matcher: number; readonly key: string; readonly endTokens: readonly number[] }
  | { readonly type: 'close'; readonly matcher: number }
  | { readonly type: 'ask'; readonly matcher: number; readonly committed: Path; readonly question: Question };

/** A reply to `compile` holds the milliseconds that it took. `isFatal` says that the thread is of no more use. */
export type GrammarReply<Value> = { readonly value: Value } | { readonly failure: Failure; readonly isFatal: boolean };
