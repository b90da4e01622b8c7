import type { EngineName, Precision, Reporter } from '../../model/settings.js';
import type { EdgeOptions } from '../../options/edge.js';
import type { SimulatedLink } from '../../services/link/simulated-link.js';
import type { CallOptions, ClientOptions, GenerateOptions, Input, Outcome, Output } from '../types.js';

export interface EdgeClientOptions extends ClientOptions {
  /**
   * One of the drafters that the server offers, or a model or a module of the client's own. `auto` takes the server's
   * best other than `self`.
   */
  readonly draft?: string | undefined;
  /** The engine that runs the drafter; `auto` by default. */
  readonly engine?: EngineName | 'auto' | undefined;
  readonly draftPrecision?: Precision | undefined;
  readonly draftThreads?: number | undefined;
  readonly draftDevice?: string | undefined;
  /** A corpus file for n-gram lookup and READER to search. */
  readonly corpus?: string | undefined;
  /** Where drafters are kept; ~/.cache/outrider by default. */
  readonly cacheDir?: string | undefined;
  /** How many milliseconds the server may be silent before the link counts as down; 1,500 by default. */
  readonly linkTimeoutMs?: number | undefined;
  /** A simulated link for requests to go over. The drafter's download does not use it. */
  readonly link?: SimulatedLink | undefined;
  /** Receives messages about downloads and conversions. */
  readonly reporter?: Reporter | undefined;
  /** Stops `connect`. */
  readonly signal?: AbortSignal | undefined;
}

export type EdgeRequest = Input &
  Omit<GenerateOptions, 'drafter' | 'n' | 'tools' | 'toolChoice' | 'parallelToolCalls' | 'separateReasoning'> &
  Partial<EdgeOptions>;

export interface EdgeCallOptions extends CallOptions {
  /** Called with false when the link is found to be down, and with true when it is back. */
  onLink?(up: boolean): void;
}

/** Output tokens from `start` up to `end`. An empty one says that the drafter chose to end the text there. */
export interface Stretch {
  readonly start: number;
  readonly end: number;
}

export interface EdgeOutcome extends Outcome {
  /** The stretches that the drafter wrote alone. If there are none, the text is the target's own. */
  readonly unverified: readonly Stretch[];
  /** The sizes of the request's gRPC messages, without their framing. */
  readonly bytes: { readonly up: number; readonly down: number };
}

export interface EdgeChunk extends Output {
  /** False if the drafter wrote this chunk alone. */
  readonly verified: boolean;
  /** The output so far loses this much from its end, all of it unverified, before this chunk is added. */
  readonly withdrawn?: { readonly tokens: number; readonly characters: number };
  /** How the completion ended. It is set on the last chunk only. */
  readonly outcome?: EdgeOutcome;
}

export type EdgeCompletion = Output & EdgeOutcome;
