import type { Proposal, Wait } from '../../services/grpc/messages.js';

/** How long a sequence waits for an edge client in lock-step before it decodes without the client. */
const LOCK_STEP_WAIT_MS = 5000;

/** A drafter that expects no gain rests: it asks the target to go on without it for a while. */
interface Rest {
  /** The rest ends when the sequence has this many tokens. */
  readonly until: number;
  /** If it is not 0, the rest ends sooner when the text's last `cue` tokens have appeared before. */
  readonly cue: number;
}

const NO_REST: Rest = { until: 0, cue: 0 };

function endsInRepeat(tokens: readonly number[], length: number): boolean {
  const last = tokens.length - 1;
  for (let end = length - 1; end < last; end++) {
    let matched = 0;
    while (matched < length && tokens[end - matched] === tokens[last - matched]) matched++;
    if (matched === length) return true;
  }
  return false;
}

/** Decides how long the target waits for one sequence's drafter when it has no proposal for the next pass. */
export class WaitPolicy {
  /** Whether the sequence has been kept out of a pass to wait, since its last token. */
  hasWaited = false;
  /** How long the sequence waits for an edge client. The rest of the batch goes on meanwhile. */
  private edgeWaitMs: number;
  /** The drafter has left or missed a deadline, so nothing waits for it until it is heard from again. */
  private isSilent = false;
  private rest = NO_REST;

  /** `tokens` is the sequence's own array of committed tokens, which grows. */
  constructor(
    private readonly tokens: readonly number[],
    private readonly mode: Wait,
  ) {
    this.edgeWaitMs = mode === 'WAIT_ASIDE' ? LOCK_STEP_WAIT_MS : 0;
  }

  /** Whether the whole batch waits when this sequence does. It never waits for a drafter on an edge client. */
  get holdsBatch(): boolean {
    return this.edgeWaitMs === 0;
  }

  get isResting(): boolean {
    const { until, cue } = this.rest;
    return this.tokens.length < until && !(cue > 0 && endsInRepeat(this.tokens, cue));
  }

  /** How much longer to wait, after `waitedMs` since the last token. It is 0 when the sequence should go on. */
  remainingMs(waitedMs: number, deadlineMs: number): number {
    if (this.isSilent || this.isResting) return 0;
    if (this.mode === 'WAIT_ALWAYS') return Infinity;
    if (this.mode === 'WAIT_DEADLINE' && waitedMs < deadlineMs) return deadlineMs - waitedMs;
    return Math.max(0, this.edgeWaitMs - waitedMs);
  }

  /** The drafter has sent something, so it is worth waiting for again. */
  onMessage(): void {
    this.isSilent = false;
  }

  /** The drafter has left, or a pass goes ahead without the proposal that it owed. */
  onSilence(): void {
    this.isSilent = true;
  }

  /** A client that runs ahead of the target says how long its next nodes are worth waiting for. */
  setEdgeWait(ms: number): void {
    if (this.mode === 'WAIT_NEVER') this.edgeWaitMs = ms;
  }

  startRest({ base, rest, cue }: Proposal): void {
    this.rest = { until: base + rest, cue };
  }

  endRest(): void {
    this.rest = NO_REST;
  }
}
