// Drafting for a target that does not wait. Mixture of Attentions (§4.2) spends a round trip on every round. Here the
// target goes on decoding, so a node is of use only if it arrives before the pass that reaches its depth. The drafter
// grows the tree where that is likely, and sends it as it grows.
import { type CandidateNode, CandidateTree, type Guess } from '../../decoding/candidate-tree.js';
import type { PathMap } from '../../decoding/path-map.js';
import type { EdgePlan, EdgePlanContext, RunPass } from './plan.js';

const WIDTH = 4;
const MAX_DEPTH = 32;
/** A node is expanded only if that is expected to gain this many tokens. */
const MIN_GAIN_TO_EXPAND = 0.03;
/** A node is sent only if it is expected to gain this many tokens. */
const MIN_GAIN_TO_SEND = 0.03;
/** A node joins the best one's pass if it is expected to gain at least this share as much. */
const RIDE_ALONG_SHARE = 0.3;
const MAX_ROWS = 4;
const NODES_PER_MESSAGE = 16;
/** The time that a message takes from a server whose every core is busy, counting the rows that it leads to. */
export const MESSAGE_MS = 3;
/** Since messages cost time, nodes are held back for up to this share of the target's pass, to leave together. */
const MAX_HOLD_SHARE = 1 / 3;

export class RunAhead implements EdgePlan {
  readonly tree: CandidateTree;
  savedTokens = 0;
  /** The `performance.now()` since which nodes that are worth sending have been held back. */
  private holdingSince: number | undefined;

  /** The plan starts from the `cachedGuesses`, and adds to them. `verdictAt` is when the last verdict came. */
  constructor(
    private readonly context: EdgePlanContext,
    private readonly cachedGuesses: PathMap<readonly Guess[]>,
    private readonly verdictAt: number,
  ) {
    const { maxLength, tokens } = context.sequence;
    this.tree = new CandidateTree(Math.min(MAX_DEPTH, maxLength - tokens.length - 1));
    this.expandFromCache(this.tree.root);
  }

  async advance(runPass: RunPass): Promise<boolean> {
    const nodes = this.nodesToExpand();
    if (nodes.length > 0) {
      const guesses = await runPass({ drafter: this.context.drafter, nodes, width: WIDTH });
      for (const [at, node] of nodes.entries()) {
        this.cachedGuesses.set(node.path, guesses[at] ?? []);
        this.expandFromCache(node);
      }
    }
    this.sendUsefulNodes(nodes.length === 0);
    return nodes.length > 0;
  }

  /** Expands a node, and all that lies below it, as far as the cached guesses go. */
  private expandFromCache(node: CandidateNode): void {
    const guesses = this.tree.canExpand(node) && this.cachedGuesses.get(node.path);
    if (!guesses) return;
    this.tree.expand(node, guesses);
    for (const child of node.children!) this.expandFromCache(child);
  }

  /** Returns the chance that a node at this depth reaches the target in time, if it is sent in `ms` from now. */
  private chanceInTime(depth: number, ms: number): number {
    const { trips, verifyMs } = this.context;
    // The target began a pass as it sent the verdict, and each pass takes it at least a token on.
    return trips.chanceWithin((depth - 1) * verifyMs[0]! - (performance.now() - this.verdictAt) - ms);
  }

  /** Chooses the nodes under which a chain is likeliest to give a token that is both right and in time. */
  private nodesToExpand(): CandidateNode[] {
    const { passMs, chance } = this.context;
    const { maxDepth } = this.tree;
    const gainByDepth: number[] = [];
    const gainBelow = (depth: number) => {
      let best = 0;
      for (let levels = 1; depth + levels <= maxDepth; levels++) {
        const allRight = chance ** levels;
        if (allRight <= Math.max(best, MIN_GAIN_TO_EXPAND)) break;
        best = Math.max(best, allRight * this.chanceInTime(depth + levels, levels * passMs));
      }
      return best;
    };
    const candidates = this.tree.frontier(Infinity).map((node) => {
      gainByDepth[node.path.length] ??= gainBelow(node.path.length);
      return { node, gain: node.score * gainByDepth[node.path.length]! };
    });
    const [best] = candidates.sort((a, b) => b.gain - a.gain);
    const least = Math.max(MIN_GAIN_TO_EXPAND, RIDE_ALONG_SHARE * (best?.gain ?? 0));
    return candidates
      .filter(({ gain }) => gain >= least)
      .slice(0, MAX_ROWS)
      .map(({ node }) => node);
  }

  /**
   * Sends the nodes that are likely to be right and in time, with any ancestors that the target lacks. They may be held
   * back for more to join them, unless no further pass is coming.
   */
  private sendUsefulNodes(isLastChance: boolean): void {
    const { packer, passMs, verifyMs, send } = this.context;
    const nodes = new Set<CandidateNode>();
    const add = (node: CandidateNode) => {
      if (!node.parent || nodes.has(node) || packer.has(node.path)) return;
      add(node.parent);
      nodes.add(node);
    };
    let totalGain = 0;
    for (const node of this.tree.ranked) {
      if (node.score < MIN_GAIN_TO_SEND || nodes.size >= NODES_PER_MESSAGE) break;
      const gain = node.score * this.chanceInTime(node.path.length, 0);
      if (gain < MIN_GAIN_TO_SEND) continue;
      totalGain += gain;
      add(node);
    }
    this.savedTokens = Math.max(this.savedTokens, totalGain);
    if (nodes.size === 0 || this.savedTokens * verifyMs[0]! < MESSAGE_MS) return;
    this.holdingSince ??= performance.now();
    if (!isLastChance && performance.now() - this.holdingSince + passMs < MAX_HOLD_SHARE * verifyMs[0]!) return;
    this.holdingSince = undefined;
    send([...nodes], true);
  }
}
