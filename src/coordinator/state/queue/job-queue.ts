import { endsWithin } from '../../../concurrency/async.js';

const DEPTH_TIMEOUT_MS = 1000;

/** A job that a coordinator has taken. It must finish it or give it back; neither throws. */
export interface Lease {
  readonly job: string;
  /** Identifies this lease. The same job gets a new token each time that it is taken. */
  readonly token: string;
  /** Aborts if the queue may have given the job to another coordinator. */
  readonly lost: AbortSignal;
  /** Whether so many coordinators have died while running the job that it may be the cause. */
  readonly exhausted: boolean;
  finish(): Promise<void>;
  /** Returns the job to the queue, ahead of the others of its priority. */
  giveBack(): Promise<void>;
}

/**
 * Jobs wait here until a worker has room, ordered by priority (the lowest number first) and then by age. A job is only
 * a name; the store has the rest.
 */
export interface JobQueue {
  /** Does nothing if the job is waiting or taken already. */
  add(job: string, priority: number): Promise<void>;
  /** Does nothing unless the job is waiting. */
  remove(job: string): Promise<void>;
  /** Counts the waiting jobs. */
  depth(): Promise<number>;
  /** Lists the first `MAX_LISTED` waiting jobs, in order. */
  list(): Promise<string[]>;
  /** Takes `preferred` if that is waiting, or else the first, waiting up to about a second. Only one call may be under way. */
  take(preferred?: string): Promise<Lease | undefined>;
  close(): Promise<void>;
}

export const MAX_LISTED = 4096;
export const TAKE_WAIT_MS = 1000;

/** Returns the queue's depth for a report, which must not wait long for Redis. It is NaN if Redis does not answer. */
export async function depthOf(queue: JobQueue): Promise<number> {
  const depth = queue.depth().catch(() => Number.NaN);
  return (await endsWithin(depth, DEPTH_TIMEOUT_MS)) ? depth : Number.NaN;
}
