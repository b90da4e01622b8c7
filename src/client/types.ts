import type { ChatMessage } from '../model/text/chat-template.js';
import type { GenerationOptions, RequestOptions, TreeOptions } from '../options/generation.js';
import type { AcceptOptions, SearchOptions } from '../options/methods.js';
import type { RequestState } from '../requests/request-state.js';
import type {
  Recommendation,
  SearchStats,
  Timing,
  TokenLogprobs,
  ToolCall,
  ToolCallDelta,
} from '../services/grpc/messages.js';

export type { ChatMessage, Recommendation, SearchStats, Timing, TokenLogprobs, ToolCall, ToolCallDelta };

/** A message of a conversation, which may be about tools. */
export interface Message extends ChatMessage {
  /** The calls that an assistant made. */
  readonly toolCalls?: readonly ToolCall[] | undefined;
  /** For the role `tool`, the id of the call whose result this is. */
  readonly toolCallId?: string | undefined;
  /** What an assistant thought before it answered. */
  readonly reasoning?: string | undefined;
}

/** What the answer must be. A schema is an object, or its JSON. A grammar is EBNF that starts at the rule `root`. */
export type StructuredOutput =
  | { readonly jsonSchema: object | string }
  | { readonly regex: string }
  | { readonly choice: readonly string[] }
  | { readonly grammar: string };

/** A function that the model may call. */
export interface Tool {
  readonly name: string;
  readonly description?: string | undefined;
  /** The JSON Schema of its arguments. */
  readonly parameters?: object | string | undefined;
  /** Refuse a keyword of the schema that cannot be enforced. By default only the rest of the schema is enforced. */
  readonly strict?: boolean | undefined;
}

/** The options that go with `messages`. */
export interface ChatOptions {
  readonly tools?: readonly Tool[] | undefined;
  /** `auto`, the default, lets the model call tools. `required` makes it, and a name makes it call that one, once. */
  readonly toolChoice?: 'auto' | 'none' | 'required' | { readonly name: string } | undefined;
  /** Whether one answer may have several calls; true by default. */
  readonly parallelToolCalls?: boolean | undefined;
  /** Further variables for the chat template, such as `{ enable_thinking: false }`. */
  readonly templateKwargs?: object | undefined;
  /** Give the model's thinking as `reasoning`, and not in the text. Tools and structured output imply this. */
  readonly separateReasoning?: boolean | undefined;
}

/** Text used as typed, a conversation for the model's chat template, or token ids. */
export type Input =
  | { readonly prompt: string; readonly messages?: undefined; readonly promptTokens?: undefined }
  | { readonly messages: readonly Message[]; readonly prompt?: undefined; readonly promptTokens?: undefined }
  | { readonly promptTokens: readonly number[]; readonly prompt?: undefined; readonly messages?: undefined };

export interface SeedOptions {
  /** Fixes the text, whatever drafts it; random if not given. */
  seed?: number | undefined;
  /** In place of `seed`: any 64-bit seed, in decimal. */
  exactSeed?: string | undefined;
}

export type GenerateOptions = Partial<
  Omit<GenerationOptions, 'stop' | 'stopTokenIds' | 'seed'> & TreeOptions & AcceptOptions & RequestOptions
> &
  SeedOptions &
  ChatOptions & {
    readonly structuredOutput?: StructuredOutput | undefined;
    readonly stop?: readonly string[];
    readonly stopTokenIds?: readonly number[];
    /** One of the server's drafters, `none`, or `auto` for the best of them each round. */
    readonly drafter?: string;
    /** Text that most of the answer is expected to repeat. Drafters guess from it, and it never changes the answer. */
    readonly prediction?: string | undefined;
  };

export type Request = Input & GenerateOptions;

export type RecommendRequest = Input &
  Partial<Omit<SearchOptions, 'seed'> & Pick<RequestOptions, 'priority'>> &
  SeedOptions & {
    readonly drafter?: string;
    /** One of the server's catalogues. */
    readonly catalogue?: string | undefined;
    /** A catalogue of the request's own, in place of `catalogue`. It may have at most 10,000 items. */
    readonly items?: readonly string[] | undefined;
  };

export interface Recommendations {
  /** The continuations, best first. */
  readonly sequences: Recommendation[];
  readonly promptTokens: number;
  readonly stats: SearchStats;
}

export interface ClientOptions {
  readonly apiKey?: string | undefined;
  /** True to trust the system's authorities, or the PEM text of one to trust in their place. */
  readonly tls?: boolean | { readonly ca: string } | undefined;
  /** How many milliseconds a stream that has lost its connection tries to resume; 30,000 by default. */
  readonly resumeMs?: number;
}

export interface RequestStatus {
  readonly state: RequestState;
  /** How many tokens all the request's completions have so far. */
  readonly tokens: number;
  /** Why it failed, if it did. */
  readonly error?: string;
}

export interface CallOptions {
  /** Aborts the call. That stops the request on the server too, unless it is detached. */
  readonly signal?: AbortSignal;
  /** The most milliseconds that the whole call may take. */
  readonly timeoutMs?: number;
}

/** How a completion ended, and what it took. */
export interface Outcome {
  readonly finishReason: 'stop' | 'length';
  readonly promptTokens: number;
  /** How many of the prompt's tokens were found in the prefix cache. */
  readonly cachedTokens: number;
  /** The seed that gives this text again, under the exact rule. */
  readonly seed: number;
  /** The seed in decimal, if it is too large for `seed` to hold exactly. */
  readonly exactSeed?: string;
  /** The acceptance rule, unless it was the exact one. */
  readonly accept?: string;
  /** What ran the target, such as `native/avx512` or `onnx/cpu`, if the server says. */
  readonly engine?: string;
  /**
   * Set if the completion moved part way to a target that rounds differently. The seed alone may then not give this
   * text again.
   */
  readonly engineChanged?: true;
  readonly stats: {
    /** The target's passes after the first token. */
    readonly rounds: number;
    /** How many drafted tokens the target verified. */
    readonly drafted: number;
    /** How many drafted tokens became output. */
    readonly accepted: number;
    /** How many tokens were accepted in place of the target's own. It is set for any rule but the exact one. */
    readonly relaxed?: number;
    /** The time from the call to the first token, by the caller's clock. */
    readonly firstTokenMs: number;
    /** The time from the first token to the last, by the caller's clock. */
    readonly decodeMs: number;
  };
  /** How many rounds each drafter supplied. The other rounds were plain decoding. */
  readonly roundsByDrafter: Readonly<Record<string, number>>;
  /** How many rounds had no draft, by the reason. `Summary` in generate.proto lists the reasons. */
  readonly roundsWithoutDraft?: Readonly<Record<string, number>>;
  /** An estimate of the milliseconds that plain decoding would have taken in place of `timing`. */
  readonly plainMs?: number;
  /** The part of `timing` that was spent on the request's grammar, if it had one. */
  readonly grammarMs?: number;
  readonly timing: Timing;
}

export interface Output {
  readonly text: string;
  readonly tokens: number[];
  /** The log-probabilities at each token, if the request asked for them. */
  readonly logprobs: TokenLogprobs[];
  /** The model's thinking, if there is any and it is given apart from the text. */
  readonly reasoning?: string;
}

export interface Chunk extends Output {
  /** More of the model's calls, if there is any. */
  readonly toolCalls?: ToolCallDelta[];
  /** Set if any of `text` was drafted. For each code point it has "1" if that one was, and otherwise "0". It may end early. */
  readonly draftMarks?: string;
  readonly requestId: string;
  /** Which of the request's completions this belongs to. */
  readonly choice: number;
  /** Where to resume that completion after this chunk. */
  readonly offset: number;
  /** How the completion ended. It is set on its last chunk only. */
  readonly outcome?: Outcome;
}

export type Completion = Output &
  Outcome & {
    /** The calls that the model made, if any. If `finishReason` is `length`, the last may be cut short. */
    readonly toolCalls?: ToolCall[];
  };
