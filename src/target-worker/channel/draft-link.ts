import { contextOf } from '../../decoding/retrieval/top-logits.js';
import { pathsOf, type TokenTree } from '../../decoding/token-tree.js';
import type { RunnerWithAddOns } from '../../runner/add-ons.js';
import type { SequenceCache } from '../../runtime/sequence-cache.js';
import type {
  Attach,
  Candidates,
  Costs,
  ExchangeResponse,
  PackedTree,
  Proposal,
  Wait,
} from '../../services/grpc/messages.js';
import { ProposalStore, type ProposedDraft } from './proposal-store.js';
import { type VerdictExtras, VerdictSender } from './verdict-sender.js';
import { WaitPolicy } from './wait-policy.js';

/** Finding a row's top logits is a notable share of a token that takes less than this, so a resting drafter goes without. */
const QUICK_TOKEN_MS = 10;

/** Where a sequence's drafter is: a stream of the token channel, and the drafter's number for the sequence on it. */
export interface DrafterHandle {
  readonly stream: number;
  readonly handle: number;
}

/** One sequence's connection to its drafter. It passes what comes in to the store and the policy, and sends what goes out. */
export class DraftLink {
  /** Undefined while no drafter is attached. */
  drafter: DrafterHandle | undefined;
  readonly proposals: ProposalStore;
  readonly wait: WaitPolicy;
  private verdicts: VerdictSender | undefined;
  /** An edge client may ask for a verdict only every so many tokens, to save its link. */
  private verdictStride = 0;

  /** `tokens` is the sequence's own array of committed tokens, which grows. */
  constructor(
    private readonly tokens: readonly number[],
    mode: Wait,
    private readonly sendOnStream: (stream: number, message: ExchangeResponse) => void,
  ) {
    this.proposals = new ProposalStore(tokens);
    this.wait = new WaitPolicy(tokens, mode);
  }

  /** Whether the drafter has asked for the entropy of the target's distribution with each verdict. */
  get wantsEntropy(): boolean {
    return this.verdicts?.wantsEntropy ?? false;
  }

  /** Takes a drafter, in place of any that was attached. */
  attach(drafter: DrafterHandle, attach: Attach, target: RunnerWithAddOns): void {
    this.close();
    this.drafter = drafter;
    this.wait.onMessage();
    this.wait.endRest();
    this.verdictStride = 0;
    this.proposals.dropEdgeTree();
    this.verdicts = new VerdictSender(attach, target, (message) => this.send(message));
  }

  /** Forgets the drafter without telling it, as when its stream has ended. */
  detach(): void {
    this.drafter = undefined;
    this.wait.onSilence();
  }

  /** Tells the drafter that it is no longer needed, and forgets it. */
  close(): void {
    if (this.drafter) this.send({ closed: { tokens: this.tokens.slice(this.verdicts!.known) } });
    this.detach();
  }

  receiveProposal(proposal: Proposal): void {
    this.wait.onMessage();
    const inEffect = this.proposals.add(proposal);
    if (inEffect) this.wait.startRest(inEffect);
  }

  receiveEdgeNodes(packed: PackedTree): void {
    this.wait.onMessage();
    this.proposals.addEdgeNodes(packed);
    this.verdictStride = packed.stride;
    this.wait.setEdgeWait(packed.patienceMs);
  }

  /** Says why the next pass has no tree, if it turns out to have none. generate.proto explains the reasons. */
  get noDraftReason(): 'absent' | 'late' | 'resting' | 'unsure' | 'busy' {
    const { current, isAnswered } = this.proposals;
    if (!this.drafter) return 'absent';
    if (current?.tokens.length) return 'busy';
    if (this.wait.isResting) return 'resting';
    return isAnswered ? 'unsure' : 'late';
  }

  takeDraft(): ProposedDraft {
    return this.proposals.take(this.verdicts?.costs);
  }

  /** Keeps the best logits after the tree's root and each of its nodes, if the drafter wants them. Call it before the commit. */
  keepTopLogits(tree: TokenTree, logits: readonly Float32Array[]): void {
    if (!this.drafter || !this.verdicts!.wantsTopLogits) return;
    if (this.wait.isResting && (this.verdicts!.costs?.verifyMs[0] ?? 0) < QUICK_TOKEN_MS) return;
    for (const [row, path] of pathsOf(tree).entries())
      this.verdicts!.keepTopLogits(contextOf(this.tokens, path), logits[row]!);
  }

  /** Call this after tokens have been committed. */
  onCommit(): void {
    this.wait.hasWaited = false;
    const branch = this.proposals.promoteBranch();
    if (branch) this.wait.startRest(branch);
  }

  /** Tells the drafter which tree is in the pass under way, and what the early exit expects after each of its nodes. */
  sendVerifying({ tokens, parents }: TokenTree, exit: Candidates[] = []): void {
    this.send({ verifying: { position: this.tokens.length, tokens: [...tokens], parents: [...parents], exit } });
  }

  /** Sends the prompt's new keys and values, if the drafter has asked for them. */
  sendPromptCache(cache: SequenceCache): void {
    if (this.drafter) this.verdicts!.sendPromptCache(cache);
  }

  /** Sends the tokens that the drafter lacks, unless it is resting. `currentCosts` is called only if a verdict is sent. */
  sendVerdict(cache: SequenceCache, currentCosts: () => Costs, extras: VerdictExtras = {}): void {
    if (!this.drafter || this.wait.isResting) return;
    if (this.tokens.length - this.verdicts!.known < this.verdictStride) return;
    this.wait.endRest();
    this.verdicts!.sendVerdict(this.tokens, cache, currentCosts(), extras);
  }

  private send(message: Omit<ExchangeResponse, 'handle'>): void {
    if (this.drafter) this.sendOnStream(this.drafter.stream, { ...message, handle: this.drafter.handle });
  }
}
