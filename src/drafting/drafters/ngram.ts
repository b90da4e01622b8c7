// N-gram lookup: guess that the text goes on as it did where its ending appeared before, in the prompt, the
// output or a corpus. How often such a guess is right, by the length of the match, is learnt from every token.

import type { Guess } from '../../decoding/candidate-tree.js';
import { ContextTrie, MAX_MATCH } from '../../decoding/retrieval/context-trie.js';
import { HitRates, type Retrieved } from '../../decoding/retrieval/hit-rates.js';
import type { SuffixArray } from '../../decoding/retrieval/suffix-array.js';
import { isGreedy } from '../../decoding/sampler.js';
import type { RepeatCued } from '../capabilities.js';
import type { DraftSequence } from '../draft-sequence.js';
import type { Drafter, Expansion } from '../drafter.js';
import type { DrafterKind, DrafterResources } from './drafter-kind.js';

const MAX_GUESSES = 2;

/** Groups the lengths of matches, with two classes for each doubling. */
const lengthClass = (matched: number) => Math.round(2 * Math.log2(matched));

export class NgramDrafter implements Drafter, RepeatCued {
  readonly name = 'ngram';
  private readonly tries = new WeakMap<DraftSequence, ContextTrie>();
  /**
   * How many of each sequence's tokens have been learnt from. Other drafters share this one, and each passes on the
   * same commit.
   */
  private readonly learntTo = new WeakMap<DraftSequence, number>();
  private readonly rates = new HitRates();

  constructor(private readonly corpus?: SuffixArray) {}

  async expand(expansions: readonly Expansion[]): Promise<Guess[][][]> {
    return expansions.map(({ sequence, paths, width }) =>
      paths.map((path) => this.guess(sequence, path).slice(0, width)),
    );
  }

  /** Returns the guesses after a path, likeliest first. */
  guess(sequence: DraftSequence, path: readonly number[]): Guess[] {
    const guesses = this.retrieved(sequence, path).map(({ token, chance }) => ({ token, chance }));
    return guesses.sort((a, b) => b.chance - a.chance);
  }

  /** Returns the tokens that may follow the sequence's first `length` tokens and then `path`, each with its kind. */
  retrieved(sequence: DraftSequence, path: readonly number[], length = sequence.tokens.length): Retrieved[] {
    const trie = this.tries.get(sequence) ?? new ContextTrie(sequence.tokens);
    this.tries.set(sequence, trie);
    const matches = trie.lookUp(length, path, MAX_GUESSES);
    const contested = matches[1]?.length === matches[0]?.length;
    const guesses = matches.map((match, rank) => ({
      token: match.token,
      ...this.estimateRepeat(sequence, match.length, rank, contested),
    }));
    const stored = this.corpus?.lookUp([...sequence.tokens.slice(Math.max(0, length - MAX_MATCH), length), ...path]);
    if (stored && !guesses.some(({ token }) => token === stored.token)) {
      const { token, length: matched, share, occurrences } = stored;
      const traits = [
        lengthClass(matched),
        Math.round(3 * share),
        occurrences > 2,
        (matches[0]?.length ?? 0) >= matched,
      ];
      guesses.push({ token, ...this.estimate(sequence, `corpus ${traits}`, (share * matched) / (matched + 8)) });
    }
    return guesses;
  }

  /** With a corpus there is no cue, because a corpus can continue a text that repeats nothing. */
  cue(sequence: DraftSequence, chance: number): number | undefined {
    if (this.corpus) return undefined;
    let matched = 1;
    while (matched < MAX_MATCH && this.estimateRepeat(sequence, matched, 0, false).chance < chance) matched++;
    return matched;
  }

  commit(sequence: DraftSequence, from: number): void {
    if (this.learntTo.get(sequence) === sequence.tokens.length) return;
    this.learntTo.set(sequence, sequence.tokens.length);
    for (let position = from; position < sequence.tokens.length; position++) {
      for (const guess of this.retrieved(sequence, [], position)) this.rates.observe(guess, sequence.tokens[position]!);
    }
  }

  /**
   * Estimates the chance of a guess from the sequence's own text. Guesses are of one kind if their matches are about as
   * long, have the same rank, and agree in whether the two best matches are equally long.
   */
  private estimateRepeat(
    sequence: DraftSequence,
    matched: number,
    rank: number,
    contested: boolean,
  ): Omit<Retrieved, 'token'> {
    const prior = rank === 0 ? matched / (matched + 4) : 0.08;
    return this.estimate(sequence, `${rank} ${contested} ${lengthClass(matched)}`, prior);
  }

  private estimate({ sampling }: DraftSequence, traits: string, prior: number): Omit<Retrieved, 'token'> {
    return this.rates.estimate(`${isGreedy(sampling)} ${traits}`, prior);
  }
}

/** Returns the worker's one lookup. Other drafters retrieve through it, so each text is indexed once. */
export function sharedLookup({ shared, corpus }: DrafterResources): NgramDrafter {
  return shared('ngram', () => new NgramDrafter(corpus));
}

export const ngram: DrafterKind = { load: (_, resources) => sharedLookup(resources) };
