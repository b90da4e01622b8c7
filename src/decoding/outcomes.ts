// How the verifying of a tree may end: the target accepts the path to some node, and corrects it with a token that is
// none of that node's children. Mirror-SD rolls out all κ·(γ+1) outcomes at once; a CPU must take them best first.
import type { Guess } from './candidate-tree.js';
import { childOf, pathsOf, type TokenTree } from './token-tree.js';

/** The chance of a node that is taken when there are no guesses after its parent. */
const UNKNOWN_CHANCE = 0.5;
/** The chance of a node that the guesses after its parent leave out. */
const UNLISTED_CHANCE = 0.05;

export interface PossibleVerdict {
  /** The tokens that the verdict would commit. */
  readonly path: readonly number[];
  readonly chance: number;
}

export interface VerdictForecast {
  /** The verdicts that may come, likeliest first. */
  readonly outcomes: PossibleVerdict[];
  /** The chance that the target gets to the root, and to each node. */
  readonly reached: PossibleVerdict[];
}

/**
 * Forecasts the verdict on a tree. `guessesAt` gives the guesses after a row, which is 0 for the root and 1 for node 0.
 */
export function forecastVerdict(
  tree: TokenTree,
  guessesAt: (row: number) => readonly Guess[] | undefined,
): VerdictForecast {
  const paths = pathsOf(tree);
  const guesses = paths.map((_, row) => guessesAt(row));
  const reached: PossibleVerdict[] = [{ path: [], chance: 1 }];
  for (const [node, token] of tree.tokens.entries()) {
    const above = tree.parents[node]! + 1;
    const step = guesses[above]
      ? (guesses[above].find((guess) => guess.token === token)?.chance ?? UNLISTED_CHANCE)
      : UNKNOWN_CHANCE;
    reached.push({ path: paths[node + 1]!, chance: reached[above]!.chance * Math.min(1, step) });
  }
  const outcomes = reached.flatMap(({ path, chance }, row) =>
    (guesses[row] ?? [])
      .filter(({ token }) => childOf(tree, row - 1, token) === undefined)
      .map((guess) => ({ path: [...path, guess.token], chance: chance * Math.min(1, guess.chance) })),
  );
  return { outcomes: outcomes.sort((a, b) => b.chance - a.chance), reached };
}
