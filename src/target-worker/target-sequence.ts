import { prefixHashes } from '../decoding/prefixes.js';
import type { Ranking } from '../decoding/ranking.js';
import { rank } from '../decoding/sampler.js';
import { OutriderError } from '../errors.js';
import type { PassEntry } from '../runtime/kv-cache.js';
import { slotsFor } from '../runtime/kv-cache.js';
import type { Model } from '../runtime/model.js';
import type { Runner } from '../runtime/runner.js';
import type { SequenceCache } from '../runtime/sequence-cache.js';
import type { Attach, Costs, DecodeResponse, ExchangeResponse, FinishReason, Step } from '../services/grpc/messages.js';
import { type CheckedSequence, mostTokensOf } from '../services/sequence.js';
import { type DraftLink, NO_OFFER, type Offer, type Peer } from './draft-link.js';
import { Inspection } from './inspection.js';
import type { CachedText } from './prefix-cache.js';
import { ProgressReport } from './progress-report.js';

/** A sequence's share of a pass. Its logits are those of the root, then of each node; a part of a prompt has none. */
export interface Turn extends Offer {
  readonly sequence: TargetSequence;
  readonly entry: PassEntry;
}

export interface SequenceOutlets {
  progress(response: DecodeResponse): void;
  channel(stream: number, message: ExchangeResponse): void;
}

/** One sequence's stay in the target: its cache, its place in the batch and its prompt. Each kind has its own round. */
export abstract class TargetSequence implements CachedText {
  readonly id: string;
  readonly attempt: number;
  readonly tokens: number[];
  readonly scope: string;
  readonly maxLength: number;
  /** The most slots that it may come to need, drafts aside. */
  readonly mostSlots: number;
  /** Of the tokens that it came with. */
  readonly hashes: readonly number[];
  abstract readonly link: DraftLink;
  readonly report: ProgressReport;
  readonly inspection: Inspection | undefined;
  /** Empty unless it is running. */
  cache: SequenceCache;
  /** Whether it has a place in the batch, and KV memory. */
  running = false;
  /** When it last committed a token; undefined until its cache has caught up with its tokens. */
  committedAt: number | undefined;

  constructor(
    protected readonly sequence: CheckedSequence,
    private readonly model: Model,
    outlets: SequenceOutlets,
  ) {
    const { id, attempt, tokens, maxLength, cacheScope = '' } = this.sequence;
    const { vocabSize, contextLength } = model.architecture;
    if (maxLength > contextLength || tokens.some((token) => token >= vocabSize)) {
      const limits = `context of ${contextLength} or vocabulary of ${vocabSize}`;
      throw new OutriderError('INVALID_ARGUMENT', `the sequence does not fit the model's ${limits}`);
    }
    this.id = id;
    this.attempt = attempt;
    this.tokens = [...tokens];
    this.scope = cacheScope;
    this.maxLength = maxLength;
    this.mostSlots = mostTokensOf(sequence);
    this.hashes = prefixHashes(cacheScope, tokens);
    this.report = new ProgressReport(attempt, tokens.length, outlets.progress);
    this.inspection = this.sequence.inspect ? new Inspection() : undefined;
    this.cache = model.newSequence(this.mostSlots);
  }

  abstract get finishReason(): FinishReason;

  /** The slots that it needs for its next token, with no draft. */
  get slots(): number {
    return Math.max(this.cache.slots, slotsFor(this.tokens.length));
  }

  /** Joins the batch, with a copy of the first `length` positions of `source` if there is one. */
  start(source: SequenceCache | undefined, length: number): void {
    if (source) this.cache = source.fork(length, this.mostSlots);
    this.report.cachedTokens ??= this.cache.length;
    this.running = true;
  }

  /** Leaves the batch and frees its memory. When it starts again it reads its tokens afresh. */
  preempt(): void {
    this.cache.free();
    this.cache = this.model.newSequence(this.mostSlots);
    this.running = false;
    this.committedAt = undefined;
    this.report.flushSteps();
  }

  attach(peer: Peer, attach: Attach, costs: Costs, runner: Runner): void {
    this.link.attach(peer, attach, runner);
    this.inspection?.attach();
    this.shareCache();
    this.tell(() => costs);
  }

  /** Reads up to `rows` more of the prompt. */
  prefill(rows: number): Turn {
    const chunk = this.tokens.slice(this.cache.length, this.cache.length + rows);
    const logits = this.cache.length + chunk.length === this.tokens.length ? 1 : 0;
    return { ...NO_OFFER, sequence: this, entry: this.cache.append(chunk, logits).takeEntry() };
  }

  /** Its share of a pass, with at most `budget` of the proposed nodes. */
  abstract propose(budget: number): Turn;

  abstract commit(turn: Turn, logits: readonly Float32Array[]): Step;

  /** Tells the drafter what is new. */
  abstract tell(costs: () => Costs): void;

  /** The best tokens after `path` by other logits than the target's own, under the same noise and penalties. */
  rank(logits: Float32Array, path: readonly number[], width: number): Ranking {
    const { sampling, promptLength } = this.sequence;
    return rank(logits, sampling, { tokens: this.tokens, promptLength, path }, width);
  }

  /** Sends the keys and values that the drafter has asked for and that passes have computed. */
  shareCache(): void {
    this.link.share(this.cache);
  }
}
