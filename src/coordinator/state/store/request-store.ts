import { randomBytes } from 'node:crypto';

import type { RequestState } from '../../../requests/request-state.js';
import { ownerTag } from '../../../services/network/credentials.js';

/** A request that has not ended is dropped after this long. */
export const MAX_LIFE_MS = 7 * 24 * 3600_000;

export interface NewRequest {
  readonly id: string;
  /** Without it, a request that the store has lost stays lost. */
  readonly body?: string | undefined;
  /** The fingerprint of its API key, if the server has keys. */
  readonly owner?: string;
  readonly priority?: number;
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

export interface LogPage {
  readonly state: RequestState;
  /** Set if it failed. */
  readonly failure: string;
  /** One page, from the cursor on or, if the holder has changed, from the start. */
  readonly entries: readonly string[];
  readonly next: Cursor;
  /** Whether the log goes on after this page. */
  readonly more: boolean;
}

/** A page of a log ends with the entry that brings it to this many characters. */
export const PAGE_SIZE = 32_768;

/** The page of a log that starts at this entry. */
export function pageOf(log: readonly string[], from: number): string[] {
  let end = from;
  for (let size = 0; end < log.length && size < PAGE_SIZE; end++) size += log[end]!.length;
  return log.slice(from, end);
}

/** How far a request has come. */
export interface RequestProgress extends Pick<LogPage, 'state' | 'failure'> {
  /** Of all its completions. Undefined if the last entry came with no count, as those of the first release did. */
  readonly tokens: number | undefined;
}

export interface StopOrder {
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
  read(id: string, cursor: Cursor): Promise<LogPage | undefined>;
  /** It reads none of the log. */
  progress(id: string): Promise<RequestProgress | undefined>;
  /** Undefined if this is no longer its request's job. `log` is only the first page. */
  claim(job: string, holder: string): Promise<{ body: string; log: readonly string[] } | undefined>;
  /**
   * False unless the request is running, with this holder and `index` entries. The last entry completes it. `tokens` is
   * how many the log then holds.
   */
  append(id: string, cursor: Cursor, entry: string, last: boolean, tokens?: number): Promise<boolean>;
  /** Returns the job that it stopped, if there was one. A request that has ended stays as it is. */
  halt(id: string, halt: StopOrder): Promise<string | undefined>;
  /** The listener hears of every change once `subscribed` has resolved, unless the connection is lost. */
  watch(id: string, listener: () => void): { subscribed: Promise<unknown>; stop(): void };
  /** Tells of each job that any coordinator halts. */
  onHalt(listener: (job: string) => void): void;
}

/** A job's name has its request's key and priority in it, so that a queue can be put in order from the names alone. */
export function newJob({ id, owner = '', priority = 0 }: NewRequest): string {
  return `${id}.${randomBytes(4).toString('hex')}_${ownerTag(owner)}_${priority}`;
}

export const requestOf = (job: string): string => job.slice(0, job.lastIndexOf('.'));

/** `owner` is a tag. The first release's names have neither that nor a priority. */
export function describeJob(job: string): { job: string; request: string; owner: string; priority: number } {
  const [, owner = '', priority = '0'] = job.slice(job.lastIndexOf('.')).split('_');
  return { job, request: requestOf(job), owner, priority: Number(priority) };
}
