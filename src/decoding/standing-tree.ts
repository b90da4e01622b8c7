// The target's side of packed trees. A distant drafter cannot know where the target will be when its nodes arrive, so
// it sends those for several futures, and the target, which knows, picks the ones that pay before each pass.
import { byScore, type CandidateNode, scoresOf, toTokenTree } from './candidate-tree.js';
import { type PackedNodes, REACH, unpackNodes } from './packed-tree.js';
import type { TokenTree } from './token-tree.js';
import { fastestSize, type VerifyCosts } from './tree-sizing.js';

interface Node {
  readonly token: number;
  readonly position: number;
  readonly chance: number;
  /** Undefined once all that it follows is committed. */
  parent: Node | undefined;
  ruledOut: boolean;
}

export class StandingTree {
  /** How many committed tokens the drafter had when it last spoke. */
  base = 0;
  /** Oldest first. */
  private nodes: Node[] = [];
  private hasChances = false;

  /** A node whose parent was never sent is ruled out. */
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

  /** What to verify after these committed tokens, best first. They may only grow. */
  after(tokens: readonly number[], verifyMs: VerifyCosts): TokenTree {
    const root: CandidateNode = { parent: undefined, path: [], score: 1 };
    const places = new Map<Node, CandidateNode>();
    const ranked: CandidateNode[] = [];
    for (const node of this.nodes) {
      const { token, position, chance, parent } = node;
      if (parent && position <= tokens.length) {
        node.ruledOut ||= parent.ruledOut || parent.token !== tokens[position - 1];
        node.parent = undefined;
      }
      const above = position === tokens.length ? root : parent && places.get(parent);
      if (node.ruledOut || position < tokens.length || !above) continue;
      let place = above.children?.find(({ path }) => path.at(-1) === token);
      if (!place) {
        place = { parent: above, path: [...above.path, token], score: above.score * chance };
        above.children = [...(above.children ?? []), place];
        ranked.push(place);
      }
      places.set(node, place);
    }
    ranked.sort(byScore);
    return toTokenTree(this.hasChances ? ranked.slice(0, fastestSize(scoresOf(ranked), verifyMs).size) : ranked);
  }
}
