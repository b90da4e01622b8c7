import { prefixHashes } from '../../decoding/prefixes.js';
import type { Ranking } from '../../decoding/ranking.js';
import { rank } from '../../decoding/sampler.js';
import { invalid } from '../../errors.js';
import type { Constraint } from '../../grammar/matching/constraint.js';
import { type CheckedSequence, mostTokensOf } from '../../requests/sequence.js';
import type { RunnerWithAddOns } from '../../runner/add-ons.js';
import { type PassInput, slotsFor } from '../../runtime/kv-cache.js';
import type { SequenceCache } from '../../runtime/sequence-cache.js';
import type {
  Attach,
  Costs,
  DecodeRequest,
  DecodeResponse,
  ExchangeResponse,
  FinishReason,
  Rendezvous,
  Step,
} from '../../services/grpc/messages.js';
import { type DrafterHandle, DraftLink } from '../channel/draft-link.js';
import { SequenceInspection } from '../channel/inspection.js';
import { NO_DRAFT, type ProposedDraft } from '../channel/proposal-store.js';
import { ProgressReport } from './progress-report.js';
import { PromptScores } from './prompt-scores.js';

/** One sequence's share of a pass. */
export interface BatchEntry {
  readonly sequence: TargetSequence;
  /** Its rows. A tree gives logits for its root and then for each node; a prompt, unless it is scored, only for its last token. */
  readonly input: PassInput;
  /** The draft that the rows verify, cut to the nodes that had room. */
  readonly draft: ProposedDraft;
  /** How the draft arrived, under the mirror schedule. */
  readonly rendezvous: Rendezvous;
}

/** Where a sequence's messages go. */
export interface SequenceOutputs {
  /** To the coordinator. */
  progress(response: DecodeResponse): void;
  /** To the drafter, on a stream of the token channel. */
  channel(stream: number, message: ExchangeResponse): void;
}

/** The sequence's grammar could not be asked. Nothing has been committed, so the sequence can be preempted until it can. */
export class GrammarNotReady extends Error {}

/** A sequence in the target worker: its tokens, its KV cache and its drafter. It is a text or a beam search. */
export abstract class TargetSequence {
  readonly id: string;
  /** A sequence that is moved to another worker keeps its id, and counts a new attempt. */
  readonly attempt: number;
  /** The prompt, followed by what has been committed. */
  readonly tokens: number[];
  /** Stands for the API key. Only sequences of one scope share cached prefixes. */
  readonly scope: string;
  readonly maxLength: number;
  /** The most cache slots that it may come to need, drafts aside. */
  readonly mostSlots: number;
  /** A hash for each block of the tokens that it came with, by which coordinators find the worker that has a prefix. */
  readonly hashes: readonly number[];
  readonly link: DraftLink;
  readonly report: ProgressReport;
  /** Set if the client asked to see each round's tree and timeline. */
  readonly inspection: SequenceInspection | undefined;
  /** The cache is empty unless the sequence is running. */
  cache: SequenceCache;
  /** Whether it has a place in the batch, and KV memory. */
  running = false;
  /** The `performance.now()` of its last commit. It is undefined during prefill, also after a preemption. */
  committedAt: number | undefined;
  /** Set while the prompt is still to be scored, which needs every one of its tokens to be run. */
  promptScores: PromptScores | undefined;
  /** Set if the output must follow a grammar. The sequence does not start until that has been compiled. */
  constraint: Constraint | undefined;

  constructor(
    protected readonly sequence: CheckedSequence,
    protected readonly request: DecodeRequest,
    private readonly target: RunnerWithAddOns,
    outputs: SequenceOutputs,
  ) {
    const { id, attempt, tokens, maxLength, cacheScope = '' } = sequence;
    const { model } = target.runner;
    const { vocabSize, contextLength } = model.architecture;
    if (maxLength > contextLength || tokens.some((token) => token >= vocabSize))
      throw invalid(`the sequence does not fit the model's context of ${contextLength} or vocabulary of ${vocabSize}`);
    this.id = id;
    this.attempt = attempt;
    this.tokens = [...tokens];
    this.scope = cacheScope;
    this.maxLength = maxLength;
    this.mostSlots = mostTokensOf(sequence);
    this.hashes = prefixHashes(cacheScope, tokens);
    this.link = new DraftLink(this.tokens, request.wait, outputs.channel);
    this.report = new ProgressReport(attempt, tokens.length, outputs.progress);
    this.inspection = sequence.inspect ? new SequenceInspection() : undefined;
    this.cache = model.newSequence(this.mostSlots);
    if (request.scorePrompt) this.promptScores = new PromptScores(tokens, request.logprobs ?? 0);
  }

  abstract get finishReason(): FinishReason;

  /** Whether the drafter has sent what the next pass should verify. */
  protected abstract get isAnswered(): boolean;

  /** Queues the rows that verify the proposed draft, with at most `maxNodes` of its nodes. */
  protected abstract queueDraft(maxNodes: number): BatchEntry;

  /** Accepts what the entry's logits agree with, and commits it to the tokens and the cache. */
  protected abstract accept(entry: BatchEntry, logits: readonly Float32Array[]): Step;

  /** Tells the drafter what has been committed. `costs` is called only if a verdict is sent. */
  abstract sendVerdict(costs: () => Costs): void;

  get isPrefilling(): boolean {
    return this.committedAt === undefined;
  }

  /** The cache slots that it needs for its next token, with no draft. */
  get slots(): number {
    return Math.max(this.cache.slots, slotsFor(this.tokens.length));
  }

  /** Joins the batch. If there is a `source`, the sequence starts from a copy of its first `length` positions. */
  start(source: SequenceCache | undefined, length: number): void {
    if (source) this.cache = source.fork(length, this.mostSlots);
    this.report.cachedTokens ??= this.cache.length;
    this.running = true;
  }

  /** Leaves the batch and frees its memory. When it starts again, it prefills all its tokens. */
  preempt(): void {
    this.cache.free();
    this.cache = this.target.runner.model.newSequence(this.mostSlots);
    this.running = false;
    this.committedAt = undefined;
    this.promptScores?.restart();
    this.report.flushSteps();
  }

  /** Takes a drafter, and sends it everything that it lacks. */
  attach(drafter: DrafterHandle, attach: Attach, costs: Costs): void {
    this.link.attach(drafter, attach, this.target);
    this.inspection?.resetDrafter();
    this.link.sendPromptCache(this.cache);
    this.sendVerdict(() => costs);
  }

  /** How much longer it would wait for its drafter; 0 if it is ready for a pass. The sequence must be past its prefill. */
  remainingWaitMs(now: number, deadlineMs: number): number {
    return this.isAnswered ? 0 : this.link.wait.remainingMs(now - this.committedAt!, deadlineMs);
  }

  /** Queues the next `rows` tokens of the prompt for a pass. */
  prefillEntry(rows: number): BatchEntry {
    const chunk = this.tokens.slice(this.cache.length, this.cache.length + rows);
    const isLast = this.cache.length + chunk.length === this.tokens.length;
    this.cache.append(chunk, this.promptScores ? chunk.length : Number(isLast));
    return this.entryOf(NO_DRAFT);
  }

  /** Queues its next token for a pass, with at most `maxNodes` of the proposed nodes. */
  decodeEntry(maxNodes: number): BatchEntry {
    if (!this.isAnswered && !this.link.wait.isResting) this.link.wait.onSilence();
    return this.queueDraft(maxNodes);
  }

  /** Takes the logits of its entry, and returns the step that they commit. There is none partway through the prompt. */
  finishPass(entry: BatchEntry, logits: readonly Float32Array[]): Step | undefined {
    const { promptScores } = this;
    const rest = promptScores?.take(logits) ?? logits;
    if (rest.length === 0) return undefined;
    const step = this.accept(entry, rest);
    this.promptScores = undefined;
    return promptScores ? { ...step, promptLogprobs: { entries: promptScores.entries } } : step;
  }

  /** Ranks the tokens after `path` by logits other than the target's own, under the same noise and penalties. */
  rank(logits: Float32Array, path: readonly number[], width: number): Ranking {
    const { sampling, promptLength } = this.sequence;
    return rank(logits, sampling, { tokens: this.tokens, promptLength, path }, width);
  }

  /** Makes an entry of the rows that have been queued in the cache. */
  protected entryOf(draft: ProposedDraft, rendezvous: Rendezvous = 'RENDEZVOUS_UNSPECIFIED'): BatchEntry {
    return { sequence: this, input: this.cache.takeInput(), draft, rendezvous };
  }
}
