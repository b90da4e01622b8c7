// The target's side of packed trees. A distant drafter cannot know where the target will be when its nodes arrive, so
// it sends those for several futures, and the target, which knows, picks the ones that pay before each pass.
import { byScore, type CandidateNode, scoresOf, toTokenTree } from './candidate-tree.js';
import { type PackedNodes, REACH, unpackNodes } from './packed-tree.js';
import type { TokenTree } from './token-tree.js';
import { fastestSize, type VerifyCosts } from './tree-sizing.js';

interface Node {
  readonly token: number;
  /** The position in the sequence that the token would take. */
  readonly position: number;
  readonly chance: number;
  /** The node's parent. It is undefined once all that the node follows has been committed. */
  parent: Node | undefined;
  /** Whether a committed token contradicts the path to the node. */
  ruledOut: boolean;
}

export class StandingTree {
  /** How many committed tokens the drafter had when it sent its last message. */
  base = 0;
  /** The latest nodes that the drafter has sent, oldest first. */
  private nodes: Node[] = [];
  private hasChances = false;

  /** Adds a message's nodes. One whose parent was never sent is ruled out. */
  add(packed: PackedNodes): void {
    this.base = packed.base;
    if (packed.nodes.length > 0) this.hasChances = packed.chances.length > 0;
    for (const { token, back, chance } of unpackNodes(packed)) {
      const parent = this.nodes[this.nodes.length - back];
      const position = parent ? parent.position + 1 : packed.base;
      this.nodes.push({ token, position, chance, parent, ruledOut: back > 0 && !parent });
    }
    for (const dropped of this.nodes.splice(0, this.nodes.length - REACH)) dropped.parent = undefined;
  }

  /**
   * Returns the tree to verify after the committed `tokens`, best first. Those may only grow from one call to the next.
   */
  after(tokens: readonly number[], verifyMs: VerifyCosts): TokenTree {
    const root: CandidateNode = { parent: undefined, path: [], score: 1 };
    const candidates = new Map<Node, CandidateNode>();
    const ranked: CandidateNode[] = [];
    for (const node of this.nodes) {
      const { token, position, chance, parent } = node;
      if (parent && position <= tokens.length) {
        node.ruledOut ||= parent.ruledOut || parent.token !== tokens[position - 1];
        node.parent = undefined;
      }
      const above = position === tokens.length ? root : parent && candidates.get(parent);
      if (node.ruledOut || position < tokens.length || !above) continue;
      let candidate = above.children?.find(({ path }) => path.at(-1) === token);
      if (!candidate) {
        candidate = { parent: above, path: [...above.path, token], score: above.score * chance };
        above.children = [...(above.children ?? []), candidate];
        ranked.push(candidate);
      }
      candidates.set(node, candidate);
    }
    ranked.sort(byScore);
    return toTokenTree(this.hasChances ? ranked.slice(0, fastestSize(scoresOf(ranked), verifyMs).size) : ranked);
  }
}
