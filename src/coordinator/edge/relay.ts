import type { ClientDuplexStream } from '@grpc/grpc-js';
import { packTokens } from '../../decoding/packed-tree.js';
import { OutriderError } from '../../errors.js';
import type { CompletionDelta } from '../../requests/completion/completion-builder.js';
import { fromStatus } from '../../services/grpc/calls.js';
import type {
  ExchangeRequest,
  ExchangeResponse,
  Features,
  PackedTree,
  VerifyResponse,
} from '../../services/grpc/messages.js';
import { packFeatures } from '../../services/grpc/packed-features.js';
import type { SequenceLocation } from '../state/stored-request.js';
import type { WorkerPool } from '../workers/worker-pool.js';

const HEARTBEAT_MS = 250;
/** Each message takes time from the target's whole batch. */
const MESSAGES = { free: 256, perToken: 32 };

export interface RelayEnds {
  readonly pool: WorkerPool;
  write(response: Partial<VerifyResponse>): void;
  fail(error: OutriderError): void;
}

/**
 * Joins one edge client to its target's token channel. Tokens reach the client by the channel or by the request's log,
 * whichever has them first; the last ones and the summary come only by the log. The caller closes it.
 */
export class Relay {
  private seat: SequenceLocation | undefined;
  private channel: ClientDuplexStream<ExchangeRequest, ExchangeResponse> | undefined;
  /** How many of the sequence's tokens the client has, and how many the log has told of. */
  private known: number;
  private logged: number;
  private heard = 1;
  /** When the client's last message came, until it has been told so. */
  private heardAt: number | undefined = performance.now();
  private readonly heartbeat = setInterval(() => this.send({}), HEARTBEAT_MS);
  private closed = false;

  /** `length` counts the prompt and what is written already. */
  constructor(
    private readonly length: number,
    private readonly speculator: string,
    private readonly ends: RelayEnds,
  ) {
    this.known = this.logged = length;
  }

  send(response: Partial<VerifyResponse>): void {
    if (this.closed) return;
    const { heard, heardAt } = this;
    const heldMs = heardAt === undefined ? 0 : Math.round(performance.now() - heardAt);
    this.ends.write({ ...response, ...(heardAt !== undefined && { heard, heldMs }) });
    this.heardAt = undefined;
    this.heartbeat.refresh();
  }

  /** A second seat means that a target or a coordinator was lost. The client has all that a new start needs. */
  attach(seat: SequenceLocation): void {
    if (this.seat?.sequence === seat.sequence && this.seat.attempt === seat.attempt) return;
    if (this.seat) throw new OutriderError('UNAVAILABLE', 'the request has moved to another target worker');
    this.seat = seat;
    const channel = this.ends.pool.add(seat.target).client.exchange();
    this.channel = channel;
    channel.on('data', (message: ExchangeResponse) => this.down(message));
    channel.on('error', (error) => {
      const { code, message } = fromStatus(error);
      if (!this.closed) this.ends.fail(new OutriderError(code === 'CANCELLED' ? 'UNAVAILABLE' : code, message));
    });
    const { speculator, length: known } = this;
    const { sequence, attempt } = seat;
    channel.write({
      handle: 0,
      attach: { sequence, attempt, known, speculator, features: 'FEATURE_KIND_UNSPECIFIED', entropy: false },
    });
  }

  up(tree: PackedTree): void {
    this.heardAt = performance.now();
    const limit = MESSAGES.free + MESSAGES.perToken * (this.known - this.length);
    if (++this.heard > limit)
      throw new OutriderError(
        'RESOURCE_EXHAUSTED',
        `the client has sent over ${limit} trees, which is the limit so far`,
      );
    this.channel?.write({ handle: 0, tree });
  }

  report({ tokens, logprobs, summary }: CompletionDelta): void {
    const news = this.news(this.logged, tokens);
    this.logged += tokens.length;
    if (news.tokens || logprobs.length > 0 || summary) this.send({ ...news, logprobs, summary });
  }

  close(): void {
    this.closed = true;
    clearInterval(this.heartbeat);
    this.channel?.cancel();
  }

  private down({ verdict, features }: ExchangeResponse): void {
    if (features) this.sendWith({}, features);
    if (verdict)
      this.sendWith({ ...this.news(verdict.position, verdict.tokens), costs: verdict.costs }, verdict.features);
  }

  /** Tokens do not wait behind a prompt's features. */
  private sendWith(response: Partial<VerifyResponse>, features: Features | null): void {
    const parts = features ? packFeatures(features) : [];
    this.send({ ...response, features: parts.length === 1 ? parts.pop() : null });
    for (const part of parts) this.send({ features: part });
  }

  private news(position: number, tokens: readonly number[]): { tokens?: Buffer } {
    const fresh = tokens.slice(this.known - position);
    this.known += fresh.length;
    return fresh.length > 0 ? { tokens: packTokens(fresh) } : {};
  }
}
