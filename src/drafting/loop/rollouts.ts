// Mirror-SD's branch rollouts (§3.1). While the target verifies one tree, the drafter drafts the next tree for each
// verdict that may come. The paper starts at the early exit and rolls out every branch together. Here the rollouts can
// start at once from the drafter's own guesses, which the exit only reorders, and they take the likeliest branches
// first until the verdict comes.
import { type Guess, toTokenTree } from '../../decoding/candidate-tree.js';
import type { ExitBlend } from '../../decoding/early-exit.js';
import { forecastVerdict, type PossibleVerdict } from '../../decoding/outcomes.js';
import { type Path, PathMap, startsWith } from '../../decoding/path-map.js';
import { childOf, pathsOf, type TokenTree } from '../../decoding/token-tree.js';
import {
  type Draft,
  type DraftRound,
  type GrowthSettings,
  type GuessCache,
  grow,
  type PassGuesses,
  type PassRequest,
  trimmed,
  widthOf,
  withCachedGuesses,
} from '../round.js';

/** A node that is less likely to matter than this is not worth the memory traffic that it takes from the target. */
const MIN_CHANCE = 0.01;
/** A node joins the best one's pass if it has at least this share of that one's chance. */
const RIDE_ALONG_SHARE = 0.25;
const MAX_ROWS = 4;
/** The most branches that are begun during one pass of the target, which has room for twice as many. */
const MAX_BRANCHES = 32;

/** Whose guesses at the verdict choose the branches: the drafter's, the early exit's, or a blend of both. */
export type RolloutGuide = 'both' | 'drafter' | 'exit';

/** The drafting of the tree that would follow one possible verdict. */
interface Branch {
  readonly round: DraftRound;
  /** The pass that the branch needs next. It is undefined once the tree is whole. */
  nextPass?: PassRequest | undefined;
  /** The draft that was last sent to the target for this branch. */
  proposed?: Draft;
}

export interface RolloutPlan {
  readonly growth: GrowthSettings;
  readonly guide: RolloutGuide;
  /** The drafter's guesses so far. The caller adds those of each pass, and then calls `advance`. */
  readonly cache: GuessCache;
  readonly blend: ExitBlend;
  /** Sends a branch's tree to the target, for the verdict that commits exactly the `assumed` tokens. */
  propose(assumed: Path, draft: Draft): void;
}

/** How far the rollouts had got with the verdict that came true. */
export interface RolloutOutcome {
  /** The tree that the target already has for that verdict, if it has one. */
  readonly proposed: Draft | undefined;
  /** Whether the drafter had run a pass for its branch. */
  readonly begun: boolean;
}

const shapeOf = (draft: Draft | undefined) => draft && JSON.stringify(toTokenTree(draft.nodes));

/** One sequence's rollouts during one pass of the target. */
export class Rollouts {
  /** The pass that would help most, if any would. */
  nextPass: PassRequest | undefined;
  /** The branches, by the tokens that each assumes the verdict to commit. */
  private readonly branches = new PathMap<Branch>();
  /** The early exit's candidates after the root, and then after each node. It is empty until they come. */
  private exitGuesses: PassGuesses = [];

  /** The target is taken to be verifying `tree`, until it says otherwise. */
  constructor(
    private readonly plan: RolloutPlan,
    private tree: TokenTree,
  ) {
    this.advance();
  }

  /** Takes the tree that the target is really verifying, and the early exit's candidates if it has sent them. */
  onVerifying(tree: TokenTree, exitGuesses: PassGuesses): void {
    this.tree = tree;
    this.exitGuesses = exitGuesses;
    this.advance();
  }

  /** Grows the likely branches as far as the cached guesses go, and chooses the next pass. */
  advance(): void {
    const { growth, guide, cache } = this.plan;
    const paths = pathsOf(this.tree);
    const { outcomes, reached } = forecastVerdict(this.tree, (row) => this.guessesAt(row, paths[row]!));
    const room = growth.sequence.maxLength - growth.sequence.tokens.length - 1;
    // Expanding a node of the verified tree shows which tokens the target may commit after it.
    const toExpand =
      guide === 'exit' ? [] : reached.filter(({ path }) => !cache.guesses.has(path) && path.length < room - 1);
    for (const { path, chance } of outcomes) {
      if (chance < MIN_CHANCE) break;
      const nodes = (path.length < room && this.growBranch(path)?.nextPass?.nodes) || [];
      toExpand.push(...nodes.map((node) => ({ path: node.path, chance: chance * node.score })));
    }
    this.nextPass = this.passFor(toExpand);
  }

  /** Fits the blend to the committed tokens, and says how far their branch had got. */
  onVerdict(committed: readonly number[]): RolloutOutcome {
    const { cache, blend } = this.plan;
    for (const [row, path] of pathsOf(this.tree).entries()) {
      const own = cache.guesses.get(path);
      const exit = this.exitGuesses[row];
      if (own && exit && path.length < committed.length && startsWith(committed, path))
        blend.observe(own, exit, committed[path.length]!);
    }
    const branch = this.branches.get(committed);
    return { proposed: branch?.proposed, begun: branch !== undefined && cache.guesses.has(committed) };
  }

  /** Returns what the guide expects the target to choose after a path. The `row` is 0 for the root, and 1 for node 0. */
  private guessesAt(row: number, path: Path): readonly Guess[] | undefined {
    const { guide, cache, blend } = this.plan;
    const own = cache.guesses.get(path);
    const exit = this.exitGuesses[row];
    if (guide !== 'exit') return own && exit ? blend.blend(own, exit) : (own ?? exit);
    // The corrections are the exit's alone, but only the drafter knows how far its tree is likely to get.
    const inTree = own?.filter(({ token }) => childOf(this.tree, row - 1, token) !== undefined) ?? [];
    return exit && inTree.length > 0 ? blend.blend(inTree, exit) : exit;
  }

  /**
   * Grows a verdict's branch as far as the cached guesses go, and proposes its tree if that has changed. It returns
   * undefined if the branch is new and there is no room for it.
   */
  private growBranch(assumed: Path): Branch | undefined {
    const { growth, cache, propose } = this.plan;
    const known = this.branches.get(assumed);
    if (known && !known.nextPass) return known;
    if (!known && this.branches.size === MAX_BRANCHES) return undefined;
    const branch = known ?? { round: withCachedGuesses(grow(growth, assumed), cache) };
    this.branches.set(assumed, branch);
    const next = branch.round.next([]);
    branch.nextPass = next.done ? undefined : next.value;
    // If passes have a price, the rest of a tree is worth waiting for, so only a whole one is sent.
    const isPriced = (growth.budget.prices?.passMs ?? 0) > 0;
    const grown = next.done ? next.value : isPriced ? undefined : next.value.draftSoFar?.();
    const draft = grown && trimmed(grown, growth.budget);
    if (draft && draft.nodes.length > 0 && shapeOf(draft) !== shapeOf(branch.proposed)) {
      branch.proposed = draft;
      propose(assumed, draft);
    }
    return branch;
  }

  /** Makes a pass of the few nodes that are likeliest to matter, if any is likely enough. */
  private passFor(candidates: PossibleVerdict[]): PassRequest | undefined {
    const { drafter, budget } = this.plan.growth;
    const [best] = candidates.sort((a, b) => b.chance - a.chance);
    if (!best || best.chance < MIN_CHANCE) return undefined;
    const chosen = candidates.filter(({ chance }) => chance >= RIDE_ALONG_SHARE * best.chance).slice(0, MAX_ROWS);
    return { drafter, nodes: chosen.map(({ path, chance }) => ({ path, score: chance })), width: widthOf(budget) };
  }
}
