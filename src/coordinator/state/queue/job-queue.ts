import { endsWithin } from '../../../concurrency/async.js';

const DEPTH_MS = 1000;

/** A job that a coordinator has taken. It must finish it or give it back; neither throws. */
export interface Lease {
  readonly job: string;
  /** Unique to this taking. */
  readonly token: string;
  /** Aborts if the queue may have given the job to another coordinator. */
  readonly lost: AbortSignal;
  /** So many coordinators have died with it that it may be the cause. */
  readonly exhausted: boolean;
  finish(): Promise<void>;
  /** It goes before the others of its priority. */
  giveBack(): Promise<void>;
}

/** Where jobs wait until a worker has room: lowest priority first, then oldest. A job is only a name; the store has the rest. */
export interface JobQueue {
  /** Does nothing if the job is waiting or taken already. */
  add(job: string, priority: number): Promise<void>;
  /** Does nothing unless the job is waiting. */
  remove(job: string): Promise<void>;
  /** How many are waiting. */
  depth(): Promise<number>;
  /** The first `MAX_LISTED` that are waiting, in order. */
  list(): Promise<string[]>;
  /** Takes `preferred` if that is waiting, or else the first, waiting up to about a second. Only one call may be under way. */
  take(preferred?: string): Promise<Lease | undefined>;
  close(): Promise<void>;
}

export const MAX_LISTED = 4096;
export const TAKE_WAIT_MS = 1000;

/** For a report, which must not wait for Redis: NaN if that does not answer. */
export async function depthOf(queue: JobQueue): Promise<number> {
  const depth = queue.depth().catch(() => Number.NaN);
  return (await endsWithin(depth, DEPTH_MS)) ? depth : Number.NaN;
}
