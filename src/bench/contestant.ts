import type { Request, StructuredOutput, Timing } from '../client/types.js';
import type { ChosenPrecision } from '../model/settings.js';
import type { Activity } from '../services/grpc/messages.js';
import type { RequestMethod } from './variant.js';

/** What the target and the drafter each did during a run, and when. */
export interface Timelines {
  readonly target: readonly Activity[];
  readonly drafter: readonly Activity[];
}

/** One text for a contestant to generate. */
export interface Task {
  readonly prompt: readonly number[];
  /** The text that most of the answer is expected to repeat. A peer is not given it. */
  readonly prediction?: string | undefined;
  readonly structuredOutput?: StructuredOutput | undefined;
  /** The most tokens to generate. */
  readonly count: number;
  readonly temperature: number;
  readonly seed: number;
  /** The model's end tokens, if the answer is to stop at one. The answer leaves that token out. */
  readonly endTokens?: readonly number[] | undefined;
}

export function requestOf({
  prompt,
  prediction,
  structuredOutput,
  count,
  temperature,
  seed,
  endTokens,
}: Task): Request {
  return {
    promptTokens: prompt,
    prediction,
    structuredOutput,
    maxTokens: count,
    temperature,
    seed,
    ignoreEos: !endTokens,
  };
}

/** A contestant's answer to one task, with its timings. */
export interface MeasuredRun {
  readonly tokens: readonly number[];
  readonly rounds: number;
  /** How many tokens a lossy rule accepted in place of the target's own. */
  readonly relaxed?: number;
  readonly firstTokenMs: number;
  readonly decodeMs: number;
  /** The bytes that the simulated link carried, if there is one. */
  readonly bytes?: { readonly up: number; readonly down: number };
  readonly timing?: Timing;
  /** The part of `timing` that was spent on a grammar. */
  readonly grammarMs?: number | undefined;
  readonly roundsByDrafter?: Readonly<Record<string, number>>;
}

export interface ProcessMemory {
  readonly process: string;
  readonly peakBytes: number;
  /** The bytes of its weights, plus the most that its KV caches held. */
  readonly modelBytes?: number;
  readonly weightBytes?: number;
}

/** One configuration under test. It stays loaded for the whole benchmark, and is idle while the others run. */
export interface Contestant {
  readonly name: string;
  readonly precision: ChosenPrecision;
  /**
   * `plain` is the baseline, and `peer` another engine. A peer has noise of its own, so its tokens may differ from
   * ours.
   */
  readonly kind: 'plain' | 'ours' | 'peer';
  readonly concurrency: number;
  /** The device or the link whose plain decoding it is compared with. A peer has none, and is compared with the first. */
  readonly device?: string;
  readonly method?: RequestMethod;
  /** The only temperature at which it runs. Without this it runs at all of them. */
  readonly temperature?: number | undefined;
  /** Runs all the tasks at once. */
  run(tasks: readonly Task[]): Promise<MeasuredRun[]>;
  /**
   * Returns the logits after each of the last `count` tokens, as [count, vocabulary]. Only one contestant of each
   * engine and precision has this method.
   */
  logits?(tokens: readonly number[], count: number): Promise<Float32Array>;
  /** Returns the timelines of its last run. */
  timelines?(): Promise<Timelines>;
  memory(): Promise<ProcessMemory[]>;
  stop(): Promise<void>;
}

/** How far the text was shifted by a token that the arc rule accepted in place of the target's likeliest. */
export interface Shift {
  /** The Jensen-Shannon divergence between the target's next distributions after the two tokens. */
  readonly shift: number;
  /** The arc rule's estimate of the most that `shift` can be. */
  readonly bound: number;
  /** The limit that `bound` had to be under for the token to be accepted. */
  readonly budget: number;
}

/** What the target makes of a finished text, under `--likelihood`. */
export interface Scored {
  /** The mean log-likelihood of the text's tokens, at temperature 1. */
  readonly logLikelihood?: number;
  readonly shifts?: readonly Shift[];
}
