import type { Request, Timing } from '../client/types.js';
import type { Precision } from '../model/settings.js';
import type { Activity } from '../services/grpc/messages.js';
import type { RequestMethod } from './variant.js';

export interface Timelines {
  readonly target: readonly Activity[];
  readonly drafter: readonly Activity[];
}

export interface Task {
  readonly prompt: readonly number[];
  readonly count: number;
  readonly temperature: number;
  readonly seed: number;
  /** The model's own, if the answer is to stop at one of them. The answer leaves it out. */
  readonly endTokens?: readonly number[] | undefined;
}

export function requestOf({ prompt, count, temperature, seed, endTokens }: Task): Request {
  return { promptTokens: prompt, maxTokens: count, temperature, seed, ignoreEos: !endTokens };
}

export interface MeasuredRun {
  readonly tokens: readonly number[];
  readonly rounds: number;
  readonly relaxed?: number;
  readonly firstTokenMs: number;
  readonly decodeMs: number;
  /** What its link carried, if it has one. */
  readonly bytes?: { readonly up: number; readonly down: number };
  readonly timing?: Timing;
  readonly roundsByDrafter?: Readonly<Record<string, number>>;
}

export interface ProcessMemory {
  readonly process: string;
  readonly peakBytes: number;
  /** Its weights, and the most that its KV caches held. */
  readonly modelBytes?: number;
  readonly weightBytes?: number;
}

/** One configuration under test. It stays loaded for the whole benchmark, and is idle between its turns. */
export interface Contestant {
  readonly name: string;
  readonly precision: Precision;
  /** A peer has noise of its own, so its tokens are not expected to equal ours. */
  readonly kind: 'plain' | 'ours' | 'peer';
  readonly concurrency: number;
  /** It is compared with plain decoding on this device, or over this link. A peer has none, and is compared with the first. */
  readonly device?: string;
  readonly method?: RequestMethod;
  /** If it runs at only one. */
  readonly temperature?: number | undefined;
  /** Starts them all at once. */
  run(tasks: readonly Task[]): Promise<MeasuredRun[]>;
  /** The logits after each of the last `count` tokens, packed. Only one contestant of an engine and precision has this. */
  logits?(tokens: readonly number[], count: number): Promise<Float32Array>;
  /** Of its last run. */
  timelines?(): Promise<Timelines>;
  memory(): Promise<ProcessMemory[]>;
  stop(): Promise<void>;
}

/** Of a relaxed token that was not the target's likeliest. */
export interface Shift {
  readonly shift: number;
  readonly bound: number;
  /** What the bound had to be under. */
  readonly budget: number;
}

export interface Scored {
  /** The mean over its tokens, at temperature 1. */
  readonly logLikelihood?: number;
  readonly shifts?: readonly Shift[];
}
