// Drafting for a target that does not wait. Mixture of Attentions (§4.2) spends a round trip on every round. Here the
// target goes on decoding, so a node is of use only if it arrives before the pass that reaches its depth. The drafter
// grows the tree where that is likely, and sends it as it grows.
import { type CandidateNode, CandidateTree, type Guess } from '../../decoding/candidate-tree.js';
import type { PathMap } from '../../decoding/path-map.js';
import type { PassRequest } from '../round.js';
import type { EdgePlan, EdgePlanContext } from './plan.js';

const WIDTH = 4;
const MAX_DEPTH = 32;
/** The tokens that a pass must promise, and that a node must to be sent. */
const [MIN_PROMISE, MIN_WORTH] = [0.03, 0.03];
/** Nodes this near the best one's promise join its pass. */
const RIDE_ALONG_SHARE = 0.3;
const MAX_ROWS = 4;
const NODES_PER_MESSAGE = 16;
/** What a message takes from a server whose every core is busy, with the rows that it leads to. */
export const MESSAGE_MS = 3;
/** So nodes wait up to this share of its pass for company. */
const LINGER = 1 / 3;

export class RunAhead implements EdgePlan {
  readonly tree: CandidateTree;
  worth = 0;
  /** Since when there have been nodes worth sending. */
  private holdingSince: number | undefined;

  /** `answers` are what the drafter has said before, and it adds to them. The last verdict came at `heardAt`. */
  constructor(
    private readonly context: EdgePlanContext,
    private readonly answers: PathMap<readonly Guess[]>,
    private readonly heardAt: number,
  ) {
    const { maxLength, tokens } = context.sequence;
    this.tree = new CandidateTree(Math.min(MAX_DEPTH, maxLength - tokens.length - 1));
    this.recall(this.tree.root);
  }

  async advance(expand: (ask: PassRequest) => Promise<readonly (readonly Guess[])[]>): Promise<boolean> {
    const nodes = this.promising();
    if (nodes.length > 0) {
      const guesses = await expand({ drafter: this.context.drafter, nodes, width: WIDTH });
      for (const [at, node] of nodes.entries()) {
        this.answers.set(node.path, guesses[at] ?? []);
        this.recall(node);
      }
    }
    this.offer(nodes.length === 0);
    return nodes.length > 0;
  }

  private recall(node: CandidateNode): void {
    const guesses = this.tree.canExpand(node) && this.answers.get(node.path);
    if (!guesses) return;
    this.tree.expand(node, guesses);
    for (const child of node.children!) this.recall(child);
  }

  /** The chance that a node at this depth comes in time, if it is sent after `ms` more. */
  private timeliness(depth: number, ms: number): number {
    const { trips, verifyMs } = this.context;
    // The target began a pass as it sent the verdict, and each pass takes it at least a token on.
    return trips.within((depth - 1) * verifyMs[0]! - (performance.now() - this.heardAt) - ms);
  }

  /** The nodes to expand: those under which a chain is likeliest to give a token that is both right and in time. */
  private promising(): CandidateNode[] {
    const { passMs, chance } = this.context;
    const { maxDepth } = this.tree;
    const byDepth: number[] = [];
    const promiseBelow = (depth: number) => {
      let best = 0;
      for (let levels = 1; depth + levels <= maxDepth && chance ** levels > Math.max(best, MIN_PROMISE); levels++)
        best = Math.max(best, chance ** levels * this.timeliness(depth + levels, levels * passMs));
      return best;
    };
    const promises = this.tree.frontier(Infinity).map((node) => {
      byDepth[node.path.length] ??= promiseBelow(node.path.length);
      return { node, promise: node.score * byDepth[node.path.length]! };
    });
    const [best] = promises.sort((a, b) => b.promise - a.promise);
    const least = Math.max(MIN_PROMISE, RIDE_ALONG_SHARE * (best?.promise ?? 0));
    return promises
      .filter(({ promise }) => promise >= least)
      .slice(0, MAX_ROWS)
      .map(({ node }) => node);
  }

  private offer(done: boolean): void {
    const { packer, passMs, verifyMs, send } = this.context;
    const nodes = new Set<CandidateNode>();
    const add = (node: CandidateNode) => {
      if (!node.parent || nodes.has(node) || packer.has(node.path)) return;
      add(node.parent);
      nodes.add(node);
    };
    let total = 0;
    for (const node of this.tree.ranked) {
      if (node.score < MIN_WORTH || nodes.size >= NODES_PER_MESSAGE) break;
      const worth = node.score * this.timeliness(node.path.length, 0);
      if (worth < MIN_WORTH) continue;
      total += worth;
      add(node);
    }
    this.worth = Math.max(this.worth, total);
    if (nodes.size === 0 || this.worth * verifyMs[0]! < MESSAGE_MS) return;
    this.holdingSince ??= performance.now();
    if (!done && performance.now() - this.holdingSince + passMs < LINGER * verifyMs[0]!) return;
    this.holdingSince = undefined;
    send([...nodes], true);
  }
}
