import { randomBytes } from 'node:crypto';

export type RequestState = 'queued' | 'running' | 'paused' | 'completed' | 'cancelled' | 'failed';

/** A request that has not ended is dropped after this long. */
export const MAX_LIFE_MS = 7 * 24 * 3600_000;

export interface NewRequest {
  readonly id: string;
  readonly body: string;
  /** How long it is kept once it has paused or ended. */
  readonly keepMs: number;
  /** Whether it may not be dropped early to make room. */
  readonly detached: boolean;
}

/** Where a reader is in a log. */
export interface Cursor {
  /** Who was writing. Another holder may have written the same tokens in other entries. */
  readonly holder: string;
  readonly index: number;
}

export const START: Cursor = { holder: '', index: 0 };

export interface Reading {
  readonly state: RequestState;
  /** Set if it failed. */
  readonly failure: string;
  /** From the cursor on or, if the holder has changed, from the start. */
  readonly entries: readonly string[];
  readonly next: Cursor;
}

export interface Halt {
  readonly state: 'paused' | 'cancelled' | 'failed';
  readonly failure?: string;
  /** If given, it takes effect only while this is the request's job. */
  readonly job?: string;
}

/**
 * Requests and their logs of progress, as text. A request that is queued or running has one job, and a new one each
 * time that it is unpaused. Only the last to claim that job can write, so a log has one author at a time.
 */
export interface RequestStore {
  /** Stores the request with this log if it is missing, and unpauses it. Returns its job, unless it has ended. */
  activate(request: NewRequest, log: readonly string[]): Promise<string | undefined>;
  body(id: string): Promise<string | undefined>;
  read(id: string, cursor: Cursor): Promise<Reading | undefined>;
  /** Undefined if this is no longer its request's job. */
  claim(job: string, holder: string): Promise<{ body: string; log: readonly string[] } | undefined>;
  /** False unless the request is running, with this holder and `index` entries. The last entry completes it. */
  append(id: string, cursor: Cursor, entry: string, last: boolean): Promise<boolean>;
  /** Returns the job that it stopped, if there was one. A request that has ended stays as it is. */
  halt(id: string, halt: Halt): Promise<string | undefined>;
  /** The listener hears of every change once `subscribed` has resolved, unless the connection is lost. */
  watch(id: string, listener: () => void): { subscribed: Promise<unknown>; stop(): void };
  /** Tells of each job that any coordinator halts. */
  onHalt(listener: (job: string) => void): void;
}

export const newJob = (id: string): string => `${id}.${randomBytes(4).toString('hex')}`;
export const requestOf = (job: string): string => job.slice(0, job.lastIndexOf('.'));
