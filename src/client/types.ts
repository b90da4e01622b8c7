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
  Omit<GenerationOptions, 'stop' | 'seed'> & TreeOptions & AcceptOptions & RequestOptions
> &
  SeedOptions & {
    readonly stop?: readonly string[];
    /** One of the server's drafters, `none`, or `auto` for the best of them each round. */
    readonly drafter?: string;
  };

export type Request = Input & GenerateOptions;

export type RecommendRequest = Input &
  Partial<Omit<SearchOptions, 'seed'> & Pick<RequestOptions, 'priority'>> &
  SeedOptions & {
    readonly drafter?: string;
    /** One of the server's catalogues. */
    readonly catalogue?: string | undefined;
    /** Or a catalogue of the request's own, of at most 10,000 items. */
    readonly items?: readonly string[] | undefined;
  };

export interface Recommendations {
  /** Best first. */
  readonly sequences: Recommendation[];
  readonly promptTokens: number;
  readonly stats: SearchStats;
}

export interface ClientOptions {
  readonly apiKey?: string | undefined;
  /** True to trust the system's authorities, or the PEM text of one to trust in their place. */
  readonly tls?: boolean | { readonly ca: string } | undefined;
  /** How long a stream that has lost its connection tries to resume; 30,000 by default. */
  readonly resumeMs?: number;
}

export interface RequestStatus {
  readonly state: RequestState;
  /** What all its completions have so far. */
  readonly tokens: number;
  /** Why it failed, if it did. */
  readonly error?: string;
}

export interface CallOptions {
  /** Stops the request on the server too, unless it is detached. */
  readonly signal?: AbortSignal;
  /** A deadline for the whole call. */
  readonly timeoutMs?: number;
}

/** How a completion ended, and what it took. */
export interface Outcome {
  readonly finishReason: 'stop' | 'length';
  readonly promptTokens: number;
  /** Of the prompt's tokens, those that were found in the prefix cache. */
  readonly cachedTokens: number;
  /** Gives this text again, under the exact rule. */
  readonly seed: number;
  /** The seed in decimal, if it is too large for `seed` to hold exactly. */
  readonly exactSeed?: string;
  /** The acceptance rule, if it was another. */
  readonly accept?: string;
  /** What ran the target, such as `native/avx512` or `onnx/cpu`, if the server says. */
  readonly engine?: string;
  /** Set if it moved part way to a target that rounds differently. The seed alone may then not give this text again. */
  readonly engineChanged?: true;
  readonly stats: {
    /** The target's passes after the first token. */
    readonly rounds: number;
    readonly drafted: number;
    readonly accepted: number;
    /** With another rule than the exact one: the tokens that it accepted in place of the target's own. */
    readonly relaxed?: number;
    /** By the caller's clock, from the call to the first token. */
    readonly firstTokenMs: number;
    /** By the caller's clock, from the first token to the last. */
    readonly decodeMs: number;
  };
  /** The rounds that each drafter supplied. The rest were plain. */
  readonly roundsByDrafter: Readonly<Record<string, number>>;
  readonly timing: Timing;
}

export interface Output {
  readonly text: string;
  readonly tokens: number[];
  /** One for each token, if the request asked. */
  readonly logprobs: TokenLogprobs[];
}

export interface Chunk extends Output {
  readonly requestId: string;
  /** Which of the request's completions this belongs to. */
  readonly choice: number;
  /** Where to resume that completion after this chunk. */
  readonly offset: number;
  /** On a completion's last chunk only. */
  readonly outcome?: Outcome;
}

export type Completion = Output & Outcome;
