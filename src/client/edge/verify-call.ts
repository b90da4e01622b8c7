import { unpackTokens } from '../../decoding/packed-tree.js';
import type { ServerUpdate } from '../../drafting/edge/edge-task.js';
import { OutriderError } from '../../errors.js';
import { readStream } from '../../services/grpc/calls.js';
import type { PackedFeatures, PackedTree, Start, VerifyResponse } from '../../services/grpc/messages.js';
import { unpackFeatures } from '../../services/grpc/packed-features.js';
import { type CoordinatorConnection, silence } from './uplink.js';

/** The first answer is given this many time-outs, since it may also have to wait for a connection and for TLS. */
export const FIRST_ANSWER_TIMEOUTS = 3;

export type VerifyUpdate = ServerUpdate & Pick<VerifyResponse, 'logprobs' | 'summary'>;

/** One Verify call: trees go up, and what comes down is unpacked and timed. */
export class VerifyCall {
  /** The server's id for the request. It is empty until the server has answered. */
  requestId = '';
  /** The `performance.now()` of the server's last message, or of the call's start. */
  lastMessageAt = performance.now();
  private readonly call;
  /** When each message went up. The server says how many it has had, and that times the round trip. */
  private readonly sentAt = [performance.now()];
  /** The parts of a run of features that is still incomplete. */
  private featureParts: PackedFeatures[] = [];

  /** The sizes of its messages are added to `bytes`. */
  constructor(
    private readonly coordinator: CoordinatorConnection,
    start: Start,
    bytes: { up: number; down: number },
  ) {
    this.call = coordinator.verify(bytes);
    this.call.write({ start });
  }

  send(tree: PackedTree): void {
    this.sentAt.push(performance.now());
    // A field that is set takes bytes even if it is empty.
    const fields = Object.entries(tree).filter(([, value]) => (value.length ?? value) > 0);
    if (this.call.writable) this.call.write({ tree: Object.fromEntries(fields) as PackedTree });
  }

  /**
   * Yields the server's messages. It fails with UNAVAILABLE if the server is silent for `timeoutMs`. Leaving the loop
   * ends the call.
   */
  async *updates(timeoutMs: number, signal: AbortSignal): AsyncGenerator<VerifyUpdate> {
    let silent = false;
    const check = () => {
      silent ||= performance.now() - this.lastMessageAt > timeoutMs * (this.requestId ? 1 : FIRST_ANSWER_TIMEOUTS);
      if (silent) this.call.cancel();
    };
    // If this thread was busy, what has come meanwhile is read first.
    const watchdog = setInterval(() => setImmediate(check), timeoutMs / 10);
    try {
      for await (const response of readStream(this.call, signal)) yield this.unpack(response);
      throw new OutriderError('UNAVAILABLE', 'it ended the call early');
    } catch (error) {
      signal.throwIfAborted();
      throw this.coordinator.explain(silent ? silence(timeoutMs) : error);
    } finally {
      clearInterval(watchdog);
    }
  }

  private unpack({
    tokens,
    features: part,
    costs,
    heard,
    heldMs,
    logprobs,
    summary,
    requestId,
  }: VerifyResponse): VerifyUpdate {
    this.lastMessageAt = performance.now();
    this.requestId ||= requestId;
    if (part?.count === 0)
      throw new OutriderError('FAILED_PRECONDITION', 'the target worker makes no features for this drafter');
    if (part) this.featureParts.push(part);
    const sentAt = heard > 1 ? this.sentAt[heard - 1] : undefined;
    return {
      tokens: unpackTokens(tokens),
      logprobs,
      summary,
      verifyMs: costs?.verifyMs,
      features: part && !part.more ? unpackFeatures(this.featureParts.splice(0)) : undefined,
      roundTripMs: sentAt && Math.max(0, this.lastMessageAt - sentAt - heldMs),
    };
  }
}
