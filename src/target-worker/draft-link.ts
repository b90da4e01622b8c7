import { EMPTY_TREE, graft, merge, reroot, type TokenTree } from '../decoding/token-tree.js';
import type { Costs, ExchangeResponse, Proposal, Wait } from '../services/grpc/messages.js';

const KEPT_PROPOSALS = 4;
/** Costs are sent again once they have moved by this share. */
const COST_TOLERANCE = 0.04;

/** A drafter's handle on one of the channel's streams. */
export interface Peer {
  readonly stream: number;
  readonly handle: number;
}

function differ(sent: Costs, now: Costs): boolean {
  const scale = now.verifyMs[0]!;
  const moved = (before: number, after: number) => Math.abs(after - before) > COST_TOLERANCE * Math.max(scale, after);
  return moved(sent.channelMs, now.channelMs) || now.verifyMs.some((ms, size) => moved(sent.verifyMs[size]!, ms));
}

/** One sequence's end of the token channel: the proposals in hand, whether to wait for more, and what the drafter knows. */
export class DraftLink {
  peer: Peer | undefined;
  /** Newest first. */
  private proposals: Proposal[] = [];
  private unspent: Proposal | undefined;
  /** The drafter has left or missed a deadline, and has not been heard from since. */
  private silent = false;
  private restUntil = 0;
  private known = 0;
  private sentCosts: Costs | undefined;

  /** `tokens` are the sequence's committed tokens, which grow. */
  constructor(
    private readonly tokens: readonly number[],
    private readonly wait: Wait,
    private readonly send: (stream: number, message: ExchangeResponse) => void,
  ) {}

  attach(peer: Peer, known: number, costs: Costs): void {
    this.close();
    this.peer = peer;
    this.known = known;
    this.silent = false;
    this.restUntil = 0;
    this.sentCosts = undefined;
    this.report(() => costs);
  }

  /** The stream has ended. */
  detach(): void {
    this.peer = undefined;
    this.silent = true;
  }

  close(): void {
    if (this.peer) this.send(this.peer.stream, { handle: this.peer.handle, closed: {} });
    this.detach();
  }

  offer(proposal: Proposal): void {
    this.proposals = [proposal, ...this.proposals].slice(0, KEPT_PROPOSALS);
    this.unspent = proposal;
    this.restUntil = proposal.base + proposal.rest;
    this.silent = false;
  }

  /** How much longer to wait for a proposal; 0 to go on. */
  patienceMs(waitedMs: number, deadlineMs: number): number {
    const { length } = this.tokens;
    const answered = this.proposals.some(({ base, assumed }) => base + assumed.length >= length);
    if (answered || this.silent || length < this.restUntil) return 0;
    if (this.wait === 'WAIT_ALWAYS') return Infinity;
    if (this.wait === 'WAIT_DEADLINE' && waitedMs < deadlineMs) return deadlineMs - waitedMs;
    this.silent = true;
    return 0;
  }

  /** Everything proposed that still follows the committed tokens, and who drafted it. */
  draft(): { tree: TokenTree; drafter: string } {
    const live = this.proposals.flatMap((proposal) => {
      const { base, assumed, tokens, drafter } = proposal;
      if (this.tokens.length >= base + assumed.length + tokens.length) return [];
      const tree = reroot(merge([graft(assumed, proposal)]), this.tokens.slice(base));
      return tree.tokens.length > 0 ? [{ tree, drafter }] : [];
    });
    return live[0]
      ? { tree: merge(live.map(({ tree }) => tree)), drafter: live[0].drafter }
      : { tree: EMPTY_TREE, drafter: '' };
  }

  /** The proposal that came since the last call, if one did. */
  takeUnspent(): Proposal | undefined {
    const proposal = this.unspent;
    this.unspent = undefined;
    return proposal;
  }

  /** Tells the drafter what is new, unless it is resting. */
  report(currentCosts: () => Costs): void {
    if (!this.peer || this.tokens.length < this.restUntil) return;
    const costs = currentCosts();
    const changed = !this.sentCosts || differ(this.sentCosts, costs);
    if (changed) this.sentCosts = costs;
    const verdict = { position: this.known, tokens: this.tokens.slice(this.known), costs: changed ? costs : null };
    this.known = this.tokens.length;
    this.send(this.peer.stream, { handle: this.peer.handle, verdict });
  }
}
