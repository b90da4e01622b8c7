import type { ClientDuplexStream } from '@grpc/grpc-js';
import { packTokens } from '../../decoding/packed-tree.js';
import { OutriderError } from '../../errors.js';
import type { CompletionDelta } from '../../requests/completion/completion-builder.js';
import { fromStatus } from '../../services/grpc/calls.js';
import type {
  Costs,
  ExchangeRequest,
  ExchangeResponse,
  Features,
  PackedTree,
  VerifyResponse,
} from '../../services/grpc/messages.js';
import { packFeatures } from '../../services/grpc/packed-features.js';
import type { SequenceLocation } from '../state/stored-request.js';
import type { WorkerPool } from '../workers/worker-pool.js';

/** Costs are sent again whenever they move, so an edge client's link gets them only for trees of up to this many nodes. */
const MAX_COSTED_NODES = 16;

const shortened = (costs: Costs | null) =>
  costs && { ...costs, verifyMs: costs.verifyMs.slice(0, MAX_COSTED_NODES + 1) };

const HEARTBEAT_MS = 250;
/**
 * A client may send `free` messages, and `perToken` more for each new token. Each takes time from the target's whole
 * batch.
 */
const MESSAGES = { free: 256, perToken: 32 };

export interface RelayEnds {
  readonly pool: WorkerPool;
  /** Sends a message to the edge client. */
  write(response: Partial<VerifyResponse>): void;
  /** Ends the edge client's call. */
  fail(error: OutriderError): void;
}

/**
 * Joins one edge client to its target's token channel. Tokens reach the client by the channel or by the request's log,
 * whichever has them first; the last ones and the summary come only by the log. The caller closes it.
 */
export class Relay {
  private location: SequenceLocation | undefined;
  private channel: ClientDuplexStream<ExchangeRequest, ExchangeResponse> | undefined;
  /** How many of the sequence's tokens the client has, prompt included. */
  private known: number;
  /** How many of the sequence's tokens the request's log has reached, prompt included. */
  private logged: number;
  /** How many messages the client has sent, counting the one that started the call. */
  private received = 1;
  /** When the client's last message came. It is undefined once that message has been acknowledged. */
  private receivedAt: number | undefined = performance.now();
  private readonly heartbeat = setInterval(() => this.send({}), HEARTBEAT_MS);
  private closed = false;

  /** `length` is the number of tokens in the prompt and in the output that the client started with. */
  constructor(
    private readonly length: number,
    private readonly speculator: string,
    private readonly ends: RelayEnds,
  ) {
    this.known = length;
    this.logged = length;
  }

  /**
   * Sends a message to the client. It also acknowledges the client's last one, so that the client can time the round
   * trip.
   */
  send(response: Partial<VerifyResponse>): void {
    if (this.closed) return;
    const { received, receivedAt } = this;
    const heldMs = receivedAt === undefined ? 0 : Math.round(performance.now() - receivedAt);
    this.ends.write({ ...response, ...(receivedAt !== undefined && { heard: received, heldMs }) });
    this.receivedAt = undefined;
    this.heartbeat.refresh();
  }

  /**
   * Opens the token channel to the target that has the sequence. A second location means that a target or a coordinator
   * was lost. The call then fails, since the client has all that it needs to start again.
   */
  attach(location: SequenceLocation): void {
    if (this.location?.sequence === location.sequence && this.location.attempt === location.attempt) return;
    if (this.location) throw new OutriderError('UNAVAILABLE', 'the request has moved to another target worker');
    this.location = location;
    const channel = this.ends.pool.add(location.target).client.exchange();
    this.channel = channel;
    channel.on('data', (message: ExchangeResponse) => this.onTargetMessage(message));
    channel.on('error', (error) => {
      const { code, message } = fromStatus(error);
      if (!this.closed) this.ends.fail(new OutriderError(code === 'CANCELLED' ? 'UNAVAILABLE' : code, message));
    });
    const { speculator, length: known } = this;
    const { sequence, attempt } = location;
    channel.write({
      handle: 0,
      attach: {
        sequence,
        attempt,
        known,
        speculator,
        features: 'FEATURE_KIND_UNSPECIFIED',
        entropy: false,
        topLogits: false,
      },
    });
  }

  /** Passes one of the client's trees on to the target. */
  forwardTree(tree: PackedTree): void {
    this.receivedAt = performance.now();
    const limit = MESSAGES.free + MESSAGES.perToken * (this.known - this.length);
    if (++this.received > limit)
      throw new OutriderError(
        'RESOURCE_EXHAUSTED',
        `the client has sent over ${limit} trees, which is the limit so far`,
      );
    this.channel?.write({ handle: 0, tree });
  }

  /** Passes on to the client what the request's log has gained. */
  report({ tokens, logprobs, summary }: CompletionDelta): void {
    const unsent = this.unsent(this.logged, tokens);
    this.logged += tokens.length;
    if (unsent.tokens || logprobs.length > 0 || summary) this.send({ ...unsent, logprobs, summary });
  }

  close(): void {
    this.closed = true;
    clearInterval(this.heartbeat);
    this.channel?.cancel();
  }

  private onTargetMessage({ verdict, features }: ExchangeResponse): void {
    if (features) this.sendWith({}, features);
    if (verdict)
      this.sendWith(
        { ...this.unsent(verdict.position, verdict.tokens), costs: shortened(verdict.costs) },
        verdict.features,
      );
  }

  /**
   * Features in several parts, such as a prompt's, follow in messages of their own, so that tokens do not wait behind
   * them.
   */
  private sendWith(response: Partial<VerifyResponse>, features: Features | null): void {
    const parts = features ? packFeatures(features) : [];
    this.send({ ...response, features: parts.length === 1 ? parts.pop() : null });
    for (const part of parts) this.send({ features: part });
  }

  /**
   * Packs those of the tokens that the client does not have yet. `position` is the first one's place in the sequence.
   */
  private unsent(position: number, tokens: readonly number[]): { tokens?: Buffer } {
    const fresh = tokens.slice(this.known - position);
    this.known += fresh.length;
    return fresh.length > 0 ? { tokens: packTokens(fresh) } : {};
  }
}
