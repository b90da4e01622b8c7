// Mirror-SD's branch rollouts (§3.1): while the target verifies one tree, draft the next for each way in which that may
// end. The paper starts at the early exit and rolls out every branch together. This can start at once, from the drafter's
// own guesses, with the exit only reordering them; and it takes branches best first until the verdict comes.
import { type Guess, toTokenTree } from '../../decoding/candidate-tree.js';
import type { ExitBlend } from '../../decoding/early-exit.js';
import { type PossibleVerdict, prospectsOf } from '../../decoding/outcomes.js';
import { PathMap } from '../../decoding/path-map.js';
import { childOf, pathsOf, type TokenTree } from '../../decoding/token-tree.js';
import {
  type Draft,
  type DrafterAnswers,
  type DraftRound,
  type GrowthSettings,
  grow,
  type PassRequest,
  recalling,
  trimmed,
  widthOf,
} from '../round.js';

/** A node this unlikely to matter is not worth the memory traffic that it takes from the target. */
const MIN_CHANCE = 0.01;
/** Nodes this near the best one's chance join its pass. */
const RIDE_ALONG_SHARE = 0.25;
const MAX_ROWS = 4;
/** The target keeps twice as many. */
const MAX_BRANCHES = 32;

/** Whose guesses at the outcome are followed. */
export type RolloutGuide = 'both' | 'drafter' | 'exit';

interface Branch {
  readonly round: DraftRound;
  /** Undefined once its tree is whole. */
  ask?: PassRequest | undefined;
  /** The last that was offered to the target. */
  offered?: Draft;
}

export interface RolloutPlan {
  readonly growth: GrowthSettings;
  readonly guide: RolloutGuide;
  readonly answers: DrafterAnswers;
  readonly blend: ExitBlend;
  offer(assumed: readonly number[], draft: Draft): void;
}

const shapeOf = (draft: Draft | undefined) => draft && JSON.stringify(toTokenTree(draft.nodes));

export class Rollouts {
  /** The pass that would help most, if any would. */
  ask: PassRequest | undefined;
  private readonly branches = new PathMap<Branch>();
  /** After the root, and then after each node. */
  private exit: readonly (readonly Guess[])[] = [];

  /** The target is taken to be verifying `tree`, until it says otherwise. */
  constructor(
    private readonly plan: RolloutPlan,
    private tree: TokenTree,
  ) {
    this.advance();
  }

  hear(tree: TokenTree, exit: readonly (readonly Guess[])[]): void {
    [this.tree, this.exit] = [tree, exit];
    this.advance();
  }

  /** Goes on from whatever the drafter has answered since. */
  advance(): void {
    const { growth, guide, answers } = this.plan;
    const paths = pathsOf(this.tree);
    const { outcomes, reached } = prospectsOf(this.tree, (place) => this.guessesAt(place, paths[place]!));
    const room = growth.sequence.maxLength - growth.sequence.tokens.length - 1;
    const unasked =
      guide === 'exit' ? [] : reached.filter(({ path }) => !answers.guesses.has(path) && path.length < room - 1);
    const wanted = [...unasked];
    for (const { path, chance } of outcomes) {
      if (chance < MIN_CHANCE) break;
      const nodes = (path.length < room && this.branchOf(path)?.ask?.nodes) || [];
      wanted.push(...nodes.map((node) => ({ path: node.path, chance: chance * node.score })));
    }
    this.ask = this.bestOf(wanted);
  }

  /** What the verdict finds: the tree that the target has for it, or whether one was begun. */
  settle(committed: readonly number[]): { offered: Draft | undefined; begun: boolean } {
    const { answers, blend } = this.plan;
    for (const [place, path] of pathsOf(this.tree).entries()) {
      const [own, exit] = [answers.guesses.get(path), this.exit[place]];
      if (own && exit && path.length < committed.length && path.every((token, depth) => token === committed[depth]))
        blend.observe(own, exit, committed[path.length]!);
    }
    const branch = this.branches.get(committed);
    return { offered: branch?.offered, begun: branch !== undefined && answers.guesses.has(committed) };
  }

  private guessesAt(place: number, path: readonly number[]): readonly Guess[] | undefined {
    const { guide, answers, blend } = this.plan;
    const [own, exit] = [answers.guesses.get(path), this.exit[place]];
    if (guide !== 'exit') return own && exit ? blend.blend(own, exit) : (own ?? exit);
    // The corrections are the exit's alone, but only the drafter knows how far its tree is likely to get.
    const proposed = own?.filter(({ token }) => childOf(this.tree, place - 1, token) !== undefined) ?? [];
    return exit && proposed.length > 0 ? blend.blend(proposed, exit) : exit;
  }

  /** Grows it as far as the answers go, and offers its tree if that has changed. */
  private branchOf(assumed: readonly number[]): Branch | undefined {
    const { growth, answers, offer } = this.plan;
    const known = this.branches.get(assumed);
    if (known ? !known.ask : this.branches.size === MAX_BRANCHES) return known;
    const branch = known ?? { round: recalling(grow(growth, assumed), answers) };
    this.branches.set(assumed, branch);
    const next = branch.round.next([]);
    branch.ask = next.done ? undefined : next.value;
    const whole = next.done ? next.value : next.value.soFar?.();
    const draft = whole && trimmed(whole, growth.budget);
    if (draft && draft.nodes.length > 0 && shapeOf(draft) !== shapeOf(branch.offered)) {
      branch.offered = draft;
      offer(assumed, draft);
    }
    return branch;
  }

  private bestOf(wanted: PossibleVerdict[]): PassRequest | undefined {
    const { drafter, budget } = this.plan.growth;
    const [best] = wanted.sort((a, b) => b.chance - a.chance);
    if (!best || best.chance < MIN_CHANCE) return undefined;
    const riding = wanted.filter(({ chance }) => chance >= RIDE_ALONG_SHARE * best.chance).slice(0, MAX_ROWS);
    return { drafter, nodes: riding.map(({ path, chance }) => ({ path, score: chance })), width: widthOf(budget) };
  }
}
