import type { NodeNotes } from '../decoding/acceptance/rule.js';
import { PathMap } from '../decoding/path-map.js';
import { StandingTree } from '../decoding/standing-tree.js';
import { EMPTY_TREE, graft, merge, pathsOf, reroot, type TokenTree } from '../decoding/token-tree.js';
import type { Runner } from '../runtime/runner.js';
import type { SequenceCache } from '../runtime/sequence-cache.js';
import type {
  Attach,
  Candidates,
  Costs,
  ExchangeResponse,
  Origin,
  PackedTree,
  Proposal,
  Rendezvous,
  Wait,
} from '../services/grpc/messages.js';
import { Branches } from './branches.js';
import { Briefing, type News } from './briefing.js';

const NO_REST = { until: 0, cue: 0 };
const KEPT_PROPOSALS = 4;
const ASIDE_MS = 5000;
/** The statistics' name for whatever sends packed trees. */
const EDGE = 'edge';
const RENDEZVOUS: Partial<Record<Origin, Rendezvous>> = {
  ORIGIN_AHEAD: 'RENDEZVOUS_LATE',
  ORIGIN_RESUMED: 'RENDEZVOUS_LATE',
  ORIGIN_FRESH: 'RENDEZVOUS_MISS',
};

/** A drafter's handle on one of the channel's streams. */
export interface Peer {
  readonly stream: number;
  readonly handle: number;
}

/** What the next pass verifies for a sequence. */
export interface Offer {
  readonly tree: TokenTree;
  readonly drafter: string;
  readonly rendezvous: Rendezvous;
  /** How many of the early exit's candidates its drafter wants. */
  readonly kappa: number;
  /** Whether the drafter must be told of the tree, since it may have sent a later one. */
  readonly ahead: boolean;
  /** The last that came since the pass before, if one did. */
  readonly proposal?: Proposal | undefined;
  /** These two are from the proposal that was made for this very position. */
  readonly notes: PathMap<NodeNotes>;
  readonly probes: readonly (readonly number[])[];
}

export const NO_OFFER: Offer = {
  tree: EMPTY_TREE,
  drafter: '',
  rendezvous: 'RENDEZVOUS_UNSPECIFIED',
  kappa: 0,
  ahead: false,
  notes: new PathMap(),
  probes: [],
};

function notesOf(proposal: Proposal | undefined): PathMap<NodeNotes> {
  if (!proposal?.notes?.length) return NO_OFFER.notes;
  const notes = new PathMap<NodeNotes>();
  for (const [place, path] of pathsOf(proposal).entries()) {
    const { score, draws } = proposal.notes[place]!;
    notes.set(path, { score, draws: draws ?? undefined });
  }
  return notes;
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

/** One sequence's end of the token channel: the proposals in hand, whether to wait for more, and when to speak. */
export class DraftLink {
  peer: Peer | undefined;
  briefing: Briefing | undefined;
  /** Newest first. */
  private proposals: Proposal[] = [];
  private readonly branches = new Branches();
  private standing: StandingTree | undefined;
  /** How long it waits while the rest of the batch goes on; 0 if it does not. */
  asideMs: number;
  /** It has held a pass up since its last token. */
  private waited = false;
  private unspent: Proposal | undefined;
  /** The drafter has left or missed a deadline, and has not been heard from since. */
  protected silent = false;
  private rest = NO_REST;
  private stride = 0;

  /** `tokens` are the sequence's committed tokens, which grow. */
  constructor(
    private readonly tokens: readonly number[],
    private readonly wait: Wait,
    private readonly send: (stream: number, message: ExchangeResponse) => void,
  ) {
    this.asideMs = wait === 'WAIT_ASIDE' ? ASIDE_MS : 0;
  }

  private get resting(): boolean {
    const { until, cue } = this.rest;
    return this.tokens.length < until && !(cue > 0 && endsInRepeat(this.tokens, cue));
  }

  /** Whether the drafter has spoken for the next pass. */
  protected get answered(): boolean {
    const { length } = this.tokens;
    return (
      this.standing?.base === length || this.proposals.some(({ base, assumed }) => base + assumed.length >= length)
    );
  }

  attach(peer: Peer, attach: Attach, runner: Runner): void {
    this.close();
    this.peer = peer;
    this.silent = false;
    this.rest = NO_REST;
    this.stride = 0;
    this.standing = undefined;
    this.briefing = new Briefing(attach, runner, (message) =>
      this.send(peer.stream, { ...message, handle: peer.handle }),
    );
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
    this.silent = false;
    if (proposal.origin !== 'ORIGIN_AHEAD') {
      this.keep(proposal);
      return;
    }
    this.branches.add(proposal);
    this.reuse();
  }

  extend(packed: PackedTree): void {
    this.silent = false;
    this.standing ??= new StandingTree();
    this.standing.add(packed);
    this.stride = packed.stride;
    if (this.wait === 'WAIT_NEVER') this.asideMs = packed.patienceMs;
  }

  /** Tokens have been committed. */
  advance(): void {
    this.waited = false;
    this.reuse();
  }

  /** How much longer to wait for a proposal; 0 to go on. */
  patienceMs(waitedMs: number, deadlineMs: number): number {
    if (this.answered || this.silent || this.resting) return 0;
    this.waited = true;
    if (this.wait === 'WAIT_ALWAYS') return Infinity;
    if (this.wait === 'WAIT_DEADLINE' && waitedMs < deadlineMs) return deadlineMs - waitedMs;
    if (waitedMs < this.asideMs) return this.asideMs - waitedMs;
    this.silent = true;
    return 0;
  }

  /** Everything proposed that still follows the committed tokens, and who drafted it. */
  draft(): Offer {
    if (this.standing)
      return { ...NO_OFFER, drafter: EDGE, tree: this.standing.after(this.tokens, this.briefing!.costs!.verifyMs) };
    const live = this.proposals.flatMap((proposal) => {
      const { base, assumed, tokens, drafter } = proposal;
      if (this.tokens.length >= base + assumed.length + tokens.length) return [];
      const tree = reroot(merge([graft(assumed, proposal)]), this.tokens.slice(base));
      return tree.tokens.length > 0 ? [{ tree, drafter }] : [];
    });
    const current = this.proposals.find(({ base, assumed }) => base + assumed.length === this.tokens.length);
    const ahead = current?.origin === 'ORIGIN_AHEAD';
    const rendezvous = ahead && !this.waited ? 'RENDEZVOUS_HIT' : current && RENDEZVOUS[current.origin];
    const proposal = this.unspent;
    this.unspent = undefined;
    return {
      proposal,
      tree: live[0] ? merge(live.map(({ tree }) => tree)) : EMPTY_TREE,
      drafter: live[0]?.drafter ?? '',
      rendezvous: rendezvous ?? 'RENDEZVOUS_UNSPECIFIED',
      kappa: current?.kappa ?? 0,
      ahead,
      notes: notesOf(current),
      probes: current?.probes?.map(({ ids }) => ids) ?? [],
    };
  }

  /** Tells the drafter of the tree in the pass under way. */
  announce({ tokens, parents }: TokenTree, exit: Candidates[] = []): void {
    const verifying = { position: this.tokens.length, tokens: [...tokens], parents: [...parents], exit };
    if (this.peer) this.send(this.peer.stream, { handle: this.peer.handle, verifying });
  }

  share(cache: SequenceCache): void {
    if (this.peer) this.briefing!.sharePrompt(cache);
  }

  /** Tells the drafter what is new, unless it is resting. */
  report(cache: SequenceCache, currentCosts: () => Costs, news: News = {}): void {
    if (!this.peer || this.resting || this.tokens.length - this.briefing!.known < this.stride) return;
    this.rest = NO_REST;
    this.briefing!.sendVerdict(this.tokens, cache, currentCosts(), news);
  }

  private keep(proposal: Proposal): void {
    this.proposals = [proposal, ...this.proposals].slice(0, KEPT_PROPOSALS);
    this.unspent = proposal;
    this.rest = { until: proposal.base + proposal.rest, cue: proposal.cue };
  }

  private reuse(): void {
    const branch = this.branches.take(this.tokens);
    if (!branch) return;
    this.proposals = [];
    this.keep(branch);
  }
}
