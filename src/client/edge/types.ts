import type { EngineName, Precision, Reporter } from '../../model/settings.js';
import type { EdgeOptions } from '../../options/edge.js';
import type { SimulatedLink } from '../../services/link/simulated-link.js';
import type { CallOptions, ClientOptions, GenerateOptions, Input, Outcome, Output } from '../types.js';

export interface EdgeClientOptions extends ClientOptions {
  /** One of the server's offers, or `auto` for the best but `self`; or a model or a module of the client's own. */
  readonly draft?: string | undefined;
  /** What runs the drafter; `auto` by default. */
  readonly engine?: EngineName | 'auto' | undefined;
  readonly draftPrecision?: Precision | undefined;
  readonly draftThreads?: number | undefined;
  readonly draftDevice?: string | undefined;
  /** For n-gram lookup and READER to search. */
  readonly corpus?: string | undefined;
  /** Where drafters are kept; ~/.cache/outrider by default. */
  readonly cacheDir?: string | undefined;
  /** How long the server may be silent before the link counts as down; 1,500 by default. */
  readonly linkTimeoutMs?: number | undefined;
  /** Requests go over this. The drafter's download does not. */
  readonly link?: SimulatedLink | undefined;
  /** Hears of downloads and conversions. */
  readonly reporter?: Reporter | undefined;
  /** Stops `connect`. */
  readonly signal?: AbortSignal | undefined;
}

export type EdgeRequest = Input & Omit<GenerateOptions, 'drafter' | 'n'> & Partial<EdgeOptions>;

export interface EdgeCallOptions extends CallOptions {
  /** Hears when the link is found to be down, and when it is back. */
  onLink?(up: boolean): void;
}

/** Output tokens from `start` up to `end`. An empty one says that the drafter chose to end the text there. */
export interface Stretch {
  readonly start: number;
  readonly end: number;
}

export interface EdgeOutcome extends Outcome {
  /** What the drafter wrote alone. With none, the text is the target's own. */
  readonly unverified: readonly Stretch[];
  /** Of the request's gRPC messages, without their framing. */
  readonly bytes: { readonly up: number; readonly down: number };
}

export interface EdgeChunk extends Output {
  /** False if the drafter wrote it alone. */
  readonly verified: boolean;
  /** The output so far loses this much from its end, all of it unverified, before this chunk is added. */
  readonly withdrawn?: { readonly tokens: number; readonly characters: number };
  /** On the last chunk only. */
  readonly outcome?: EdgeOutcome;
}

export type EdgeCompletion = Output & EdgeOutcome;
