import { type AcceptanceRule, type NodeNotes, walk } from '../../decoding/acceptance/rule.js';
import { entropyOf, logprobsOf } from '../../decoding/logprobs.js';
import { PathMap } from '../../decoding/path-map.js';
import { rankLogits } from '../../decoding/ranking.js';
import { childrenOf, firstChainOf, pathsOf, prune, type TokenTree } from '../../decoding/token-tree.js';
import { invalid, OutriderError } from '../../errors.js';
import type { CheckedSequence } from '../../requests/sequence.js';
import type { AddOns, RunnerWithAddOns } from '../../runner/add-ons.js';
import type { Costs, DecodeRequest, FinishReason, Step, TokenIds } from '../../services/grpc/messages.js';
import { rendezvousOf } from '../channel/mirror-branches.js';
import { notesOf } from '../channel/proposal-store.js';
import { answerProbes, queueProbes } from './probes.js';
import { type BatchEntry, GrammarNotReady, type SequenceOutputs, TargetSequence } from './target-sequence.js';

function ruleOf({ rule, sampling, acceptance }: CheckedSequence, { shiftBound }: AddOns): AcceptanceRule {
  if (rule.calibrated && !shiftBound) {
    const problem = `no target worker has a calibration for ${acceptance?.rule}; start one with --calibration`;
    throw new OutriderError('FAILED_PRECONDITION', problem);
  }
  return rule.create({ ...acceptance, sampling }, shiftBound!);
}

/** A text being written. The cache holds all of its tokens but the last, which is the root of the next tree. */
export class TextSequence extends TargetSequence {
  private readonly rule: AcceptanceRule;
  /** What the drafter said for the rule about each node of the pass under way. */
  private notes = new PathMap<NodeNotes>();
  /** For each probe that the drafter asked for, whether the pass under way has room for it. */
  private queuedProbes: boolean[] = [];
  /** The answers to the last pass's probes, until the next verdict takes them. */
  private probeAnswers: TokenIds[] = [];
  /** The entropy of the distribution that the last token came from, if the drafter wants it. */
  private entropy: number | undefined;

  constructor(sequence: CheckedSequence, request: DecodeRequest, target: RunnerWithAddOns, outputs: SequenceOutputs) {
    super(sequence, request, target, outputs);
    this.rule = ruleOf(sequence, target.addOns);
  }

  get finishReason(): FinishReason {
    return this.finishReasonAt(this.tokens.length, this.tokens.at(-1)!);
  }

  protected get isAnswered(): boolean {
    return this.link.proposals.isAnswered;
  }

  /** Queues the last token, then the best proposed nodes that could still become output, and then any probes. */
  protected queueDraft(maxNodes: number): BatchEntry {
    const { cache, link } = this;
    const draft = link.takeDraft();
    const maxDepth = this.maxLength - this.tokens.length - 1;
    this.notes = notesOf(draft.current);
    cache.append(this.tokens.slice(-1), 1);
    let room = maxNodes;
    const tree = prune(
      this.legalPart(this.rule.prune?.(draft.tree, this.notes) ?? draft.tree),
      (token, parent, depth) => {
        const isQueued = room > 0 && depth <= maxDepth && cache.branch(parent, token) !== undefined;
        if (isQueued) room--;
        return isQueued;
      },
    );
    // The masks that the walk is likeliest to need cost least now, while the grammar's data is in the processor's caches.
    this.constraint?.prefetchMasks(firstChainOf(tree));
    this.queuedProbes = queueProbes(cache, draft.current?.probes ?? [], maxNodes, maxDepth);
    const drafter = tree.tokens.length > 0 ? draft.drafter : '';
    return this.entryOf({ ...draft, tree, drafter }, rendezvousOf(draft.current, link.wait.hasWaited));
  }

  /** Walks down the tree for as long as the token that the rule chooses at a node is one of that node's children. */
  protected accept(
    { draft: { tree, drafter, latest }, rendezvous }: BatchEntry,
    logits: readonly Float32Array[],
  ): Step {
    const { promptLength } = this.sequence;
    // The root is node -1, and has the first row.
    const logitsAt = (node: number) => logits[node + 1]!;
    const { tokens, sources, accepted, relaxed } = walk(tree, {
      choose: (node, path) =>
        this.rule.choose({
          ...this.notes.get(path),
          logits: this.legalLogits(logitsAt(node), path),
          history: { tokens: this.tokens, promptLength, path },
          children: childrenOf(tree, node),
        }),
      ends: (path) =>
        this.finishReasonAt(this.tokens.length + path.length, path.at(-1)!) !== 'FINISH_REASON_UNSPECIFIED',
    });
    const noDraft = drafter || this.isPrefilling ? undefined : this.link.noDraftReason;
    this.link.keepTopLogits(tree, logits);
    this.cache.keep(tokens.slice(0, -1));
    this.tokens.push(...tokens);
    this.link.onCommit();

    this.entropy = this.link.wantsEntropy ? entropyOf(logitsAt(sources.at(-1)!)) : undefined;
    this.probeAnswers = answerProbes(this.queuedProbes.splice(0), logits.slice(tree.tokens.length + 1));
    this.notes.clear();
    const count = this.request.logprobs;
    const logprobs =
      count === undefined ? [] : tokens.map((token, index) => logprobsOf(logitsAt(sources[index]!), token, count));
    const grammarMs = this.constraint && this.constraint.takeMs() + (latest?.grammarMs ?? 0);
    return {
      tokens,
      drafted: tree.tokens.length,
      accepted,
      relaxed,
      drafter,
      logprobs,
      rendezvous,
      noDraft,
      grammarMs,
    };
  }

  /** Drops the nodes that the grammar forbids, so that they take no rows. */
  private legalPart(tree: TokenTree): TokenTree {
    if (!this.constraint || tree.tokens.length === 0) return tree;
    const isLegal = this.constraint.allows(pathsOf(tree).slice(1)) ?? [];
    return prune(tree, (_token, _parent, _depth, node) => isLegal[node] === true);
  }

  /** Masks a node's logits by the grammar's state at the end of its own path. Only nodes that the walk reaches need that. */
  private legalLogits(logits: Float32Array, path: readonly number[]): Float32Array {
    if (!this.constraint) return logits;
    const masked = this.constraint.mask(logits, path);
    if (!masked) throw new GrammarNotReady();
    if (rankLogits(masked, 1).tokens.length === 0)
      throw invalid("the grammar asks for text that no token of the model's vocabulary can write");
    return masked;
  }

  sendVerdict(costs: () => Costs): void {
    this.link.sendVerdict(this.cache, costs, { probed: this.probeAnswers.splice(0), entropy: this.entropy });
  }

  /** Says whether a text of this length, which ends in this token, is finished, and why. */
  private finishReasonAt(length: number, lastToken: number): FinishReason {
    if (this.sequence.sampling.endTokens.includes(lastToken)) return 'FINISH_REASON_STOP';
    return length >= this.maxLength ? 'FINISH_REASON_LENGTH' : 'FINISH_REASON_UNSPECIFIED';
  }
}
