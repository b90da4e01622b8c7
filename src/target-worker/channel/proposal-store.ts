import type { NodeNotes } from '../../decoding/acceptance/rule.js';
import { PathMap } from '../../decoding/path-map.js';
import { StandingTree } from '../../decoding/standing-tree.js';
import { EMPTY_TREE, graft, merge, pathsOf, reroot, type TokenTree } from '../../decoding/token-tree.js';
import type { Costs, PackedTree, Proposal } from '../../services/grpc/messages.js';
import { MirrorBranches } from './mirror-branches.js';

const KEPT_PROPOSALS = 4;
/** The statistics' name for a drafter on an edge client. */
const EDGE_DRAFTER = 'edge';

/** What a drafter has proposed for a sequence's next pass. */
export interface ProposedDraft {
  readonly tree: TokenTree;
  /** The name of the drafter that made the tree. It is empty if there is no tree. */
  readonly drafter: string;
  /** The proposal that was made for this very position, if one was. The tree may also hold what is left of older ones. */
  readonly current?: Proposal | undefined;
  /** The last proposal that came since the pass before, if one did. Its times are charged to this round. */
  readonly latest?: Proposal | undefined;
}

export const NO_DRAFT: ProposedDraft = { tree: EMPTY_TREE, drafter: '' };

/** Returns what the proposal says about each of its nodes for the acceptance rule, by the node's path. */
export function notesOf(proposal: Proposal | undefined): PathMap<NodeNotes> {
  const notes = new PathMap<NodeNotes>();
  if (!proposal?.notes?.length) return notes;
  for (const [index, path] of pathsOf(proposal).entries()) {
    const { score, draws } = proposal.notes[index]!;
    notes.set(path, { score, draws: draws ?? undefined });
  }
  return notes;
}

/** Holds one sequence's recent proposals, and merges those that still follow its committed tokens into one tree. */
export class ProposalStore {
  /** The newest comes first. */
  private proposals: Proposal[] = [];
  private latest: Proposal | undefined;
  private readonly branches = new MirrorBranches();
  /** An edge client sends no proposals. It adds nodes to this one tree, which lasts from pass to pass. */
  private edgeTree: StandingTree | undefined;

  /** `tokens` is the sequence's own array of committed tokens, which grows. */
  constructor(private readonly tokens: readonly number[]) {}

  /** Whether the drafter has sent something for the next pass, even an empty tree. */
  get isAnswered(): boolean {
    const { length } = this.tokens;
    return (
      this.edgeTree?.base === length || this.proposals.some(({ base, assumed }) => base + assumed.length >= length)
    );
  }

  /** The proposal that was made for the next pass's very position, if one was. */
  get current(): Proposal | undefined {
    return this.proposals.find(({ base, assumed }) => base + assumed.length === this.tokens.length);
  }

  /** Stores a proposal. It returns the one that takes effect now, which is none for a branch whose verdict is still open. */
  add(proposal: Proposal): Proposal | undefined {
    if (proposal.origin !== 'ORIGIN_AHEAD') return this.keep(proposal);
    this.branches.add(proposal);
    return this.promoteBranch();
  }

  addEdgeNodes(packed: PackedTree): void {
    this.edgeTree ??= new StandingTree();
    this.edgeTree.add(packed);
  }

  dropEdgeTree(): void {
    this.edgeTree = undefined;
  }

  /** If a branch assumed exactly the tokens that are now committed, it replaces the other proposals and is returned. */
  promoteBranch(): Proposal | undefined {
    const branch = this.branches.take(this.tokens);
    if (!branch) return undefined;
    this.proposals = [];
    return this.keep(branch);
  }

  /** Returns the draft for the next pass. An edge client's tree is sized here, by the `costs` that the client was sent. */
  take(costs: Costs | undefined): ProposedDraft {
    const { tokens: committed, latest } = this;
    if (this.edgeTree) return { drafter: EDGE_DRAFTER, tree: this.edgeTree.after(committed, costs!.verifyMs) };
    const live = this.proposals.flatMap((proposal) => {
      const { base, assumed, tokens, drafter } = proposal;
      if (committed.length >= base + assumed.length + tokens.length) return [];
      const tree = reroot(merge([graft(assumed, proposal)]), committed.slice(base));
      return tree.tokens.length > 0 ? [{ tree, drafter }] : [];
    });
    this.latest = undefined;
    return {
      tree: live[0] ? merge(live.map(({ tree }) => tree)) : EMPTY_TREE,
      drafter: live[0]?.drafter ?? '',
      current: this.current,
      latest,
    };
  }

  private keep(proposal: Proposal): Proposal {
    this.proposals = [proposal, ...this.proposals].slice(0, KEPT_PROPOSALS);
    this.latest = proposal;
    return proposal;
  }
}
