import type { ChatMessage } from '../model/text/chat-template.js';
import type { GenerationOptions, RequestOptions, TreeOptions } from '../options/generation.js';
import type { AcceptOptions, SearchOptions } from '../options/methods.js';
import type { RequestState } from '../requests/request-state.js';
import type { Recommendation, SearchStats, Timing, TokenLogprobs } from '../services/grpc/messages.js';

export type { ChatMessage, Recommendation, SearchStats, Timing, TokenLogprobs };

/** Text used as typed, a conversation for the model's chat template, or token ids. */
export type Input =
  | { readonly prompt: string; readonly messages?: undefined; readonly promptTokens?: undefined }
  | { readonly messages: readonly ChatMessage[]; readonly prompt?: undefined; readonly promptTokens?: undefined }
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
  SeedOptions & {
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
  readonly timing: Timing;
}

export interface Output {
  readonly text: string;
  readonly tokens: number[];
  /** The log-probabilities at each token, if the request asked for them. */
  readonly logprobs: TokenLogprobs[];
}

export interface Chunk extends Output {
  readonly requestId: string;
  /** Which of the request's completions this belongs to. */
  readonly choice: number;
  /** Where to resume that completion after this chunk. */
  readonly offset: number;
  /** How the completion ended. It is set on its last chunk only. */
  readonly outcome?: Outcome;
}

export type Completion = Output & Outcome;
