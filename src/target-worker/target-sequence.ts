import { acceptExactly } from '../decoding/exact-acceptance.js';
import { logprobsOf } from '../decoding/logprobs.js';
import { prefixHashes } from '../decoding/prefixes.js';
import type { Ranking } from '../decoding/ranking.js';
import { rank, sample } from '../decoding/sampler.js';
import { prune } from '../decoding/token-tree.js';
import { OutriderError } from '../errors.js';
import type { Runner } from '../model/runner.js';
import { slotsFor } from '../model/runtime/kv-cache.js';
import type { Model } from '../model/runtime/model.js';
import type { PassEntry } from '../model/runtime/pass-layout.js';
import type { SequenceCache } from '../model/runtime/sequence-cache.js';
import type {
  Attach,
  Costs,
  DecodeRequest,
  DecodeResponse,
  ExchangeResponse,
  FinishReason,
  Step,
} from '../services/grpc/messages.js';
import { type CheckedSequence, checkSequence } from '../services/sequence.js';
import { DraftLink, NO_OFFER, type Offer, type Peer } from './draft-link.js';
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

/** One sequence in the target. The cache holds all of its tokens but the last, which is the root of the next tree. */
export class TargetSequence implements CachedText {
  readonly id: string;
  readonly attempt: number;
  readonly tokens: number[];
  readonly scope: string;
  readonly maxLength: number;
  /** Of the tokens that it came with. */
  readonly hashes: readonly number[];
  readonly link: DraftLink;
  readonly report: ProgressReport;
  readonly inspection: Inspection | undefined;
  /** Empty unless it is running. */
  cache: SequenceCache;
  /** Whether it has a place in the batch, and KV memory. */
  running = false;
  /** When it last committed a token; undefined until its cache has caught up with its tokens. */
  committedAt: number | undefined;
  private readonly sequence: CheckedSequence;

  constructor(
    private readonly request: DecodeRequest,
    private readonly model: Model,
    outlets: SequenceOutlets,
  ) {
    this.sequence = checkSequence(request.sequence);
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
    this.hashes = prefixHashes(cacheScope, tokens);
    this.link = new DraftLink(this.tokens, request.wait, outlets.channel);
    this.report = new ProgressReport(attempt, tokens.length, outlets.progress);
    this.inspection = this.sequence.inspect ? new Inspection() : undefined;
    this.cache = model.newSequence(maxLength);
  }

  get finishReason(): FinishReason {
    return this.reasonAt(this.tokens.length, this.tokens.at(-1)!);
  }

  /** The slots that it needs for its next token, with no draft. */
  get slots(): number {
    return Math.max(this.cache.slots, slotsFor(this.tokens.length));
  }

  /** Joins the batch, with a copy of the first `length` positions of `source` if there is one. */
  start(source: SequenceCache | undefined, length: number): void {
    if (source) this.cache = source.fork(length, this.maxLength);
    this.report.cachedTokens ??= this.cache.length;
    this.running = true;
  }

  /** Leaves the batch and frees its memory. When it starts again it reads its tokens afresh. */
  preempt(): void {
    this.cache.free();
    this.cache = this.model.newSequence(this.maxLength);
    this.running = false;
    this.committedAt = undefined;
    this.report.flushSteps();
  }

  attach(peer: Peer, attach: Attach, costs: Costs, runner: Runner): void {
    this.link.attach(peer, attach, runner);
    this.inspection?.attach();
    this.shareCache();
    this.link.report(this.cache, () => costs);
  }

  /** Reads up to `rows` more of the prompt. */
  prefill(rows: number): Turn {
    const chunk = this.tokens.slice(this.cache.length, this.cache.length + rows);
    const logits = this.cache.length + chunk.length === this.tokens.length ? 1 : 0;
    return { ...NO_OFFER, sequence: this, entry: this.cache.append(chunk, logits).takeEntry() };
  }

  /** The last token, and the best `budget` proposed nodes that could still become output. */
  propose(budget: number): Turn {
    const { cache } = this;
    const offer = this.link.draft();
    const maxDepth = this.maxLength - this.tokens.length - 1;
    let room = budget;
    cache.append(this.tokens.slice(-1), 1);
    const tree = prune(offer.tree, (token, parent, depth) => {
      const placed = room > 0 && depth <= maxDepth && cache.branch(parent, token) !== undefined;
      if (placed) room--;
      return placed;
    });
    return {
      ...offer,
      sequence: this,
      entry: cache.takeEntry(),
      tree,
      drafter: tree.tokens.length > 0 ? offer.drafter : '',
    };
  }

  /** The best tokens after `path` by other logits than the target's own, under the same noise and penalties. */
  rank(logits: Float32Array, path: readonly number[], width: number): Ranking {
    const { sampling, promptLength } = this.sequence;
    return rank(logits, sampling, { tokens: this.tokens, promptLength, path }, width);
  }

  commit({ tree, drafter, rendezvous }: Turn, logits: readonly Float32Array[]): Step {
    const { sampling, promptLength } = this.sequence;
    const { tokens, sources, accepted } = acceptExactly(tree, {
      pick: (node, path) => sample(logits[node + 1]!, sampling, { tokens: this.tokens, promptLength, path }),
      ends: (path) => this.reasonAt(this.tokens.length + path.length, path.at(-1)!) !== 'FINISH_REASON_UNSPECIFIED',
    });
    this.cache.keep(tokens.slice(0, -1));
    this.tokens.push(...tokens);
    this.link.advance();
    const count = this.request.logprobs;
    const logprobs =
      count === undefined ? [] : tokens.map((token, at) => logprobsOf(logits[sources[at]! + 1]!, token, count));
    return { tokens, drafted: tree.tokens.length, accepted, drafter, logprobs, rendezvous };
  }

  /** Sends the keys and values that the drafter has asked for and that passes have computed. */
  shareCache(): void {
    this.link.share(this.cache);
  }

  private reasonAt(length: number, last: number): FinishReason {
    if (this.sequence.sampling.endTokens.includes(last)) return 'FINISH_REASON_STOP';
    return length >= this.maxLength ? 'FINISH_REASON_LENGTH' : 'FINISH_REASON_UNSPECIFIED';
  }
}
