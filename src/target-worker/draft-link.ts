import { EMPTY_TREE, graft, merge, reroot, type TokenTree } from '../decoding/token-tree.js';
import type { SequenceCache } from '../model/runtime/sequence-cache.js';
import type { Encoder } from '../model/speculator/encoder.js';
import type { Attach, Costs, ExchangeResponse, Features, Proposal, Wait } from '../services/grpc/messages.js';
import { FeatureFeed } from './feature-feed.js';

const NO_REST = { until: 0, cue: 0 };
const KEPT_PROPOSALS = 4;
const NOT_LOADED: Features = {
  kind: 'FEATURE_KIND_SPECULATOR',
  position: 0,
  count: 0,
  levels: Buffer.of(),
  scales: Buffer.of(),
};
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

function endsInRepeat(tokens: readonly number[], length: number): boolean {
  const last = tokens.length - 1;
  for (let end = length - 1; end < last; end++) {
    let matched = 0;
    while (matched < length && tokens[end - matched] === tokens[last - matched]) matched++;
    if (matched === length) return true;
  }
  return false;
}

/** One sequence's end of the token channel: the proposals in hand, whether to wait for more, and what the drafter knows. */
export class DraftLink {
  peer: Peer | undefined;
  /** Newest first. */
  private proposals: Proposal[] = [];
  private unspent: Proposal | undefined;
  /** The drafter has left or missed a deadline, and has not been heard from since. */
  private silent = false;
  private rest = NO_REST;
  private known = 0;
  private promptCache: FeatureFeed | undefined;
  private speculator: FeatureFeed | undefined;
  private sentCosts: Costs | undefined;

  /** `tokens` are the sequence's committed tokens, which grow. */
  constructor(
    private readonly tokens: readonly number[],
    private readonly wait: Wait,
    private readonly send: (stream: number, message: ExchangeResponse) => void,
  ) {}

  private get resting(): boolean {
    const { until, cue } = this.rest;
    return this.tokens.length < until && !(cue > 0 && endsInRepeat(this.tokens, cue));
  }

  attach(peer: Peer, { known, features, speculator }: Attach, encoders: readonly Encoder[]): void {
    this.close();
    this.peer = peer;
    this.known = known;
    this.silent = false;
    this.rest = NO_REST;
    this.sentCosts = undefined;
    this.promptCache = features === 'FEATURE_KIND_PROMPT_CACHE' ? FeatureFeed.ofPromptCache(known) : undefined;
    const encoder = encoders.find((candidate) => candidate.speculator.identity === speculator);
    this.speculator = encoder && FeatureFeed.ofSpeculator(encoder);
    if (speculator && !encoder) this.send(peer.stream, { handle: peer.handle, features: NOT_LOADED });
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
    this.rest = { until: proposal.base + proposal.rest, cue: proposal.cue };
    this.silent = false;
  }

  /** How much longer to wait for a proposal; 0 to go on. */
  patienceMs(waitedMs: number, deadlineMs: number): number {
    const { length } = this.tokens;
    const answered = this.proposals.some(({ base, assumed }) => base + assumed.length >= length);
    if (answered || this.silent || this.resting) return 0;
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

  share(cache: SequenceCache): void {
    if (this.peer) this.sendFeatures(this.peer, this.promptCache?.take(cache) ?? []);
  }

  /** Tells the drafter what is new, unless it is resting. */
  report(cache: SequenceCache, currentCosts: () => Costs): void {
    if (!this.peer || this.resting) return;
    this.rest = NO_REST;
    const costs = currentCosts();
    const changed = !this.sentCosts || differ(this.sentCosts, costs);
    if (changed) this.sentCosts = costs;
    const tokens = this.tokens.slice(this.known);
    const runs =
      (tokens.length > 0 && this.speculator?.take(cache, Math.min(cache.length, this.tokens.length - 1))) || [];
    const verdict = { position: this.known, tokens, costs: changed ? costs : null, features: runs.pop() ?? null };
    this.sendFeatures(this.peer, runs);
    this.known = this.tokens.length;
    this.send(this.peer.stream, { handle: this.peer.handle, verdict });
  }

  private sendFeatures({ stream, handle }: Peer, runs: readonly Features[]): void {
    for (const features of runs) this.send(stream, { handle, features });
  }
}
