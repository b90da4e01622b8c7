import { type Rule, walk } from '../decoding/acceptance/rule.js';
import { entropyOf, logprobsOf } from '../decoding/logprobs.js';
import { rankLogits } from '../decoding/ranking.js';
import { childrenOf, PROBE_ANSWERS, prune, ROOT } from '../decoding/token-tree.js';
import { OutriderError } from '../errors.js';
import type { Runner } from '../runtime/runner.js';
import type { Costs, DecodeRequest, FinishReason, Step, TokenIds } from '../services/grpc/messages.js';
import type { CheckedSequence } from '../services/sequence.js';
import { DraftLink } from './draft-link.js';
import { type SequenceOutlets, TargetSequence, type Turn } from './target-sequence.js';

function ruleOf({ rule, sampling, acceptance }: CheckedSequence, { shiftBound }: Runner): Rule {
  if (rule.calibrated && !shiftBound) {
    const problem = `no target worker has a calibration for ${acceptance?.rule}; start one with --calibration`;
    throw new OutriderError('FAILED_PRECONDITION', problem);
  }
  return rule.create({ ...acceptance, sampling }, shiftBound!);
}

/** A text being written. The cache holds all of its tokens but the last, which is the root of the next tree. */
export class TextSequence extends TargetSequence {
  readonly link: DraftLink;
  private readonly rule: Rule;
  /** The answers to the last pass's probes, until the drafter has them. */
  private probed: TokenIds[] = [];
  private entropy: number | undefined;

  constructor(
    sequence: CheckedSequence,
    private readonly request: DecodeRequest,
    runner: Runner,
    outlets: SequenceOutlets,
  ) {
    super(sequence, runner.model, outlets);
    this.link = new DraftLink(this.tokens, request.wait, outlets.channel);
    this.rule = ruleOf(sequence, runner);
  }

  get finishReason(): FinishReason {
    return this.reasonAt(this.tokens.length, this.tokens.at(-1)!);
  }

  /** The last token, the best proposed nodes that could still become output, and the probes that there is room for. */
  propose(budget: number): Turn {
    const { cache } = this;
    const offer = this.link.draft();
    const maxDepth = this.maxLength - this.tokens.length - 1;
    let room = budget;
    cache.append(this.tokens.slice(-1), 1);
    const tree = prune(this.rule.prune?.(offer.tree, offer.notes) ?? offer.tree, (token, parent, depth) => {
      const placed = room > 0 && depth <= maxDepth && cache.branch(parent, token) !== undefined;
      if (placed) room--;
      return placed;
    });
    room = budget;
    const probes = offer.probes.map((probe) => {
      room -= probe.length;
      return room >= 0 && probe.length <= maxDepth && this.place(probe) ? probe : [];
    });
    const drafter = tree.tokens.length > 0 ? offer.drafter : '';
    return { ...offer, sequence: this, entry: cache.takeEntry(), tree, probes, drafter };
  }

  commit({ tree, notes, probes, drafter, rendezvous }: Turn, logits: readonly Float32Array[]): Step {
    const { promptLength } = this.sequence;
    const { tokens, sources, accepted, relaxed } = walk(tree, {
      choose: (node, path) =>
        this.rule.choose({
          ...notes.get(path),
          logits: logits[node + 1]!,
          history: { tokens: this.tokens, promptLength, path },
          children: childrenOf(tree, node),
        }),
      ends: (path) => this.reasonAt(this.tokens.length + path.length, path.at(-1)!) !== 'FINISH_REASON_UNSPECIFIED',
    });
    this.cache.keep(tokens.slice(0, -1));
    this.tokens.push(...tokens);
    this.link.advance();
    this.entropy = this.link.briefing?.wantsEntropy ? entropyOf(logits[sources.at(-1)! + 1]!) : undefined;
    const answers = logits.slice(tree.tokens.length + 1);
    this.probed = probes.map(({ length }) => ({
      ids: length > 0 ? rankLogits(answers.shift()!, PROBE_ANSWERS).tokens : [],
    }));
    const count = this.request.logprobs;
    const logprobs =
      count === undefined ? [] : tokens.map((token, at) => logprobsOf(logits[sources[at]! + 1]!, token, count));
    return { tokens, drafted: tree.tokens.length, accepted, relaxed, drafter, logprobs, rendezvous };
  }

  tell(costs: () => Costs): void {
    this.link.report(this.cache, costs, { probed: this.probed.splice(0), entropy: this.entropy });
  }

  /** Only its last row gives logits. */
  private place(probe: readonly number[]): boolean {
    let node: number | undefined = ROOT;
    return probe.every((token, depth) => {
      node = this.cache.branch(node!, token, depth === probe.length - 1);
      return node !== undefined;
    });
  }

  private reasonAt(length: number, last: number): FinishReason {
    if (this.sequence.sampling.endTokens.includes(last)) return 'FINISH_REASON_STOP';
    return length >= this.maxLength ? 'FINISH_REASON_LENGTH' : 'FINISH_REASON_UNSPECIFIED';
  }
}
