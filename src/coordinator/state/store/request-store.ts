import { randomBytes } from 'node:crypto';

import type { RequestState } from '../../../requests/request-state.js';
import { ownerTag } from '../../../services/network/credentials.js';

/** A request that has not ended is dropped after this long. */
export const MAX_LIFE_MS = 7 * 24 * 3600_000;

export interface NewRequest {
  readonly id: string;
  /** The StoredRequest as JSON. Without it, `activate` cannot restore a request that the store has lost. */
  readonly body?: string | undefined;
  /** The fingerprint of its API key, if the server has keys. */
  readonly owner?: string;
  readonly priority?: number;
  /** How long the request is kept once it has paused or ended. */
  readonly keepMs: number;
  /** Whether the request runs in the background. Such a request is never dropped early to make room. */
  readonly detached: boolean;
}

/** Where a reader is in a log. */
export interface Cursor {
  /**
   * The lease token of the run that was writing the log. Another run may have written the same tokens in other entries.
   */
  readonly holder: string;
  readonly index: number;
}

export const START: Cursor = { holder: '', index: 0 };

export interface LogPage {
  readonly state: RequestState;
  /** The Failure as JSON if the request has failed, and otherwise empty. */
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
  /**
   * The output tokens of all the request's completions. Undefined if the last entry came with no count, as those of the
   * first release did.
   */
  readonly tokens: number | undefined;
}

export interface StopOrder {
  readonly state: 'paused' | 'cancelled' | 'failed';
  readonly failure?: string;
  /** If this is given, the order takes effect only while the request has this job. */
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
  /** Returns the request's state and its count of tokens, without reading the log. */
  progress(id: string): Promise<RequestProgress | undefined>;
  /**
   * Makes `holder` the only writer of the job's request, and returns the request with the first page of its log.
   * Returns undefined if the request no longer has this job.
   */
  claim(job: string, holder: string): Promise<{ body: string; log: readonly string[] } | undefined>;
  /**
   * Appends an entry, or returns false unless the request is running with the cursor's holder and has `cursor.index`
   * entries. A `last` entry completes the request. `tokens` is how many output tokens the log then holds.
   */
  append(id: string, cursor: Cursor, entry: string, last: boolean, tokens?: number): Promise<boolean>;
  /**
   * Pauses, cancels or fails a request, and returns the job that this stopped, if any. A request that has ended stays
   * as it is.
   */
  halt(id: string, order: StopOrder): Promise<string | undefined>;
  /**
   * Calls the listener at every change to the request once `subscribed` has resolved, unless the connection is lost.
   */
  watch(id: string, listener: () => void): { subscribed: Promise<unknown>; stop(): void };
  /** Calls the listener with each job that any coordinator halts. */
  onHalt(listener: (job: string) => void): void;
}

/** A job's name has its request's key and priority in it, so that a queue can be put in order from the names alone. */
export function newJob({ id, owner = '', priority = 0 }: NewRequest): string {
  return `${id}.${randomBytes(4).toString('hex')}_${ownerTag(owner)}_${priority}`;
}

export const requestOf = (job: string): string => job.slice(0, job.lastIndexOf('.'));

/**
 * Reads the parts of a job's name. `owner` is the key's `ownerTag`. The first release's names have neither that nor a
 * priority.
 */
export function describeJob(job: string): { job: string; request: string; owner: string; priority: number } {
  const [, owner = '', priority = '0'] = job.slice(job.lastIndexOf('.')).split('_');
  return { job, request: requestOf(job), owner, priority: Number(priority) };
}
