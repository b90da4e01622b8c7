// How a grammar shapes a round. The target enforces the grammar whatever is drafted, so this only makes trees better, and
// a drafter goes on without it while the grammar is being compiled.
import type { CandidateNode, CandidateTree, Guess } from '../decoding/candidate-tree.js';
import { type Path, PathMap } from '../decoding/path-map.js';
import type { DraftSequence } from './draft-sequence.js';

/** Forced text is certain, but its last token may be joined with what follows. */
const FORCED_CHANCE = 0.99;
/** A node with a lower score is seldom proposed, so the grammar is not asked about it. */
const MIN_SCORE_TO_ASK = 0.03;
/** A retrieved guess with this chance is taken as it is. */
const SURE_CHANCE = 0.9;

/** Returns a drafter's logits with the tokens that the sequence's grammar forbids after the path ruled out. */
export function legalLogits({ constraint }: DraftSequence, path: Path, logits: Float32Array): Float32Array {
  return constraint?.mask(logits, path) ?? logits;
}

/** Grows one tree within a sequence's grammar. `assumed` is the path from the last committed token to its root. */
export class ConstrainedGrowth {
  constructor(
    private readonly tree: CandidateTree,
    private readonly sequence: DraftSequence,
    private readonly assumed: Path,
    /** The most forced tokens in a row. It is 0 where every node must be the drafter's own guess. */
    private readonly maxForced: number,
  ) {}

  /** Starts the tree with the text that must come next, if there is any. */
  forceAtRoot(): void {
    this.force(this.tree.root, this.sequence.constraint?.forcedAfter([this.assumed])?.[0]);
  }

  /** Gives each parent those of its guesses that the grammar allows, and each of them the text that must follow it. */
  expand(parents: readonly CandidateNode[], guesses: readonly (readonly Guess[])[]): void {
    const pathOf = (parent: CandidateNode, { token }: Guess) => [...this.assumed, ...parent.path, token];
    const likely = parents.flatMap((parent, at) =>
      (guesses[at] ?? [])
        .filter(({ chance }) => parent.score * chance >= MIN_SCORE_TO_ASK)
        .map((guess) => pathOf(parent, guess)),
    );
    const forced = new PathMap<Path | undefined>();
    for (const [at, tokens] of this.sequence.constraint?.forcedAfter(likely)?.entries() ?? [])
      forced.set(likely[at]!, tokens);
    const isIllegal = (path: Path) => forced.has(path) && !forced.get(path);
    for (const [at, parent] of parents.entries()) {
      this.tree.expand(
        parent,
        (guesses[at] ?? []).filter((guess) => !isIllegal(pathOf(parent, guess))),
      );
      for (const child of parent.children!) this.force(child, forced.get([...this.assumed, ...child.path]));
    }
  }

  /** Returns what to follow a path with, given the drafter's retrieved guess. Forced text is better than a doubtful one. */
  improveRetrieved(path: Path, guess: Guess | undefined): Guess | undefined {
    if (guess && guess.chance >= SURE_CHANCE) return guess;
    const [forced] = this.sequence.constraint?.forcedAfter([[...this.assumed, ...path]]) ?? [[]];
    if (!forced) return undefined;
    return forced.length > 0 ? { token: forced[0]!, chance: FORCED_CHANCE } : guess;
  }

  /** Hangs a chain from a node, with no pass of the drafter. The policy then goes on from the chain's end. */
  private force(from: CandidateNode, tokens: Path = []): void {
    let node = from;
    for (const token of tokens.slice(0, this.maxForced)) {
      if (!this.tree.canExpand(node)) return;
      this.tree.expand(node, [{ token, chance: FORCED_CHANCE }]);
      node = node.children![0]!;
      node.isForced = true;
    }
  }
}
