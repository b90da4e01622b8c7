// When to ask the hub again after a failure, and how long to wait first.
import { setTimeout as sleep } from 'node:timers/promises';
import type { HubSettings, Reporter } from '../settings.js';

const MAX_FRUITLESS_TRIES = 6;
const FIRST_WAIT_MS = 250;
/** The longest wait that we accept. It is twice the five minutes over which the hub counts requests. */
const MAX_WAIT_MS = 10 * 60_000;

/** A failure that may pass, such as a rate limit, a server's error or a lost connection. */
export class TransientFailure extends Error {
  constructor(
    message: string,
    /** How long the hub asked us to wait. */
    readonly askedWaitMs = 0,
  ) {
    super(message);
  }
}

/** Reads `Retry-After`, in seconds or as a date, or else the seconds until the hub's `RateLimit` window ends. */
function askedWaitMs({ status, headers }: Response): number {
  const windowSeconds = status === 429 ? /;\s*t\s*=\s*(\d+)/.exec(headers.get('ratelimit') ?? '')?.[1] : undefined;
  const asked = headers.get('retry-after') ?? windowSeconds ?? '';
  if (/^\d+(\.\d+)?$/.test(asked)) return 1000 * Number(asked);
  // A date is measured against the hub's own clock, since ours may differ.
  const now = Date.parse(headers.get('date') ?? '') || Date.now();
  return Math.max(0, Date.parse(asked) - now) || 0;
}

/** Returns a TransientFailure if the response's status says that a later try may succeed. */
export function transientFailureOf(response: Response): TransientFailure | undefined {
  const { status } = response;
  if (status !== 408 && status !== 429 && status < 500) return undefined;
  const waitMs = askedWaitMs(response);
  const request = waitMs > 0 ? `, and it asks for a wait of ${Math.ceil(waitMs / 1000)} s` : '';
  return new TransientFailure(`HTTP ${status}${request}`, waitMs);
}

export interface RetryOptions {
  readonly hub: HubSettings;
  readonly reporter: Reporter;
  /** The file that is wanted, as OWNER/REPO/NAME. */
  readonly label: string;
  /**
   * How far the work has come, such as the bytes on disk. A try that takes it further than ever before is not counted.
   */
  readonly progress?: () => number;
}

/** Calls `attempt` until it succeeds, doubling the wait each time. It throws the last failure when it gives up. */
export async function withRetries<T>(options: RetryOptions, attempt: () => Promise<T>): Promise<T> {
  const { hub, reporter, label, progress = () => 0 } = options;
  let furthest = progress();
  let fruitless = 0;
  for (;;) {
    try {
      return await attempt();
    } catch (error) {
      if (!(error instanceof TransientFailure)) throw error;
      fruitless = progress() > furthest ? 0 : fruitless + 1;
      furthest = Math.max(furthest, progress());
      if (fruitless === MAX_FRUITLESS_TRIES || error.askedWaitMs > MAX_WAIT_MS) throw error;
      if (fruitless === 0) continue;
      const waitMs = Math.max(error.askedWaitMs, FIRST_WAIT_MS * 2 ** (fruitless - 1));
      if (error.askedWaitMs > 0) reporter.info(`The hub did not send ${label}: ${error.message}. Waiting…`);
      await (hub.sleep ?? sleep)(waitMs);
    }
  }
}
