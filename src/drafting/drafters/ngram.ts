// N-gram lookup: guess that the text goes on as it did where its ending appeared before, in the prompt, the
// output, the client's prediction, an earlier answer or a corpus. How often such a guess is right, by the length of the
// match, is learnt from every token.

import type { Guess } from '../../decoding/candidate-tree.js';
import { AnswerHistory } from '../../decoding/retrieval/answer-history.js';
import { ContextTrie, MAX_MATCH } from '../../decoding/retrieval/context-trie.js';
import { HitRates, type Retrieved } from '../../decoding/retrieval/hit-rates.js';
import { PredictedText } from '../../decoding/retrieval/predicted-text.js';
import type { ScopeTag } from '../../decoding/retrieval/scoped-hash.js';
import type { SuffixArray } from '../../decoding/retrieval/suffix-array.js';
import { isGreedy } from '../../decoding/sampler.js';
import { ByScope, scopeTag } from '../by-scope.js';
import type { RepeatCued } from '../capabilities.js';
import type { DraftSequence } from '../draft-sequence.js';
import type { Drafter, Expansion } from '../drafter.js';
import type { DrafterKind, DrafterResources } from './drafter-kind.js';

const MAX_GUESSES = 2;
/** The share of `--draft-memory-mb` that holds earlier answers. The rest is for recycled logits. */
export const HISTORY_SHARE = 0.25;

/** Groups the lengths of matches, with two classes for each doubling. */
const lengthClass = (matched: number) => Math.round(2 * Math.log2(matched));

/** What is searched for one sequence. */
interface Sources {
  readonly own: ContextTrie;
  readonly predicted: PredictedText | undefined;
  readonly tag: ScopeTag;
}

export class NgramDrafter implements Drafter, RepeatCued {
  readonly name = 'ngram';
  private readonly sources = new WeakMap<DraftSequence, Sources>();
  /**
   * How many of each sequence's tokens have been learnt from. Other drafters share this one, and each passes on the
   * same commit.
   */
  private readonly learntTo = new WeakMap<DraftSequence, number>();
  private readonly released = new WeakSet<DraftSequence>();
  private readonly rates = new ByScope(() => new HitRates());

  constructor(
    private readonly corpus?: SuffixArray,
    private readonly history?: AnswerHistory,
  ) {}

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
    const { own, predicted, tag } = this.sourcesOf(sequence);
    const matches = own.lookUp(length, path, MAX_GUESSES);
    const contested = matches[1]?.length === matches[0]?.length;
    const guesses = matches.map((match, rank) => ({
      token: match.token,
      ...this.estimateRepeat(sequence, match.length, rank, contested),
    }));
    const ownLength = matches[0]?.length ?? 0;
    const others = [
      { source: 'prediction', doubt: 1, match: predicted?.lookUp(length, path) },
      { source: 'history', doubt: 8, match: this.history?.lookUp(tag, sequence.tokens, length, path) },
    ];
    for (const { source, doubt, match } of others) {
      if (!match) continue;
      const traits = `${source} ${lengthClass(match.length)} ${ownLength >= match.length}`;
      const guess = { token: match.token, ...this.estimate(sequence, traits, match.length / (match.length + doubt)) };
      const twin = guesses.findIndex(({ token }) => token === match.token);
      if (twin < 0) guesses.push(guess);
      else if (guess.chance > guesses[twin]!.chance) guesses[twin] = guess;
    }
    const stored = this.corpus?.lookUp([...sequence.tokens.slice(Math.max(0, length - MAX_MATCH), length), ...path]);
    if (stored && !guesses.some(({ token }) => token === stored.token)) {
      const { token, length: matched, share, occurrences } = stored;
      const traits = [lengthClass(matched), Math.round(3 * share), occurrences > 2, ownLength >= matched];
      guesses.push({ token, ...this.estimate(sequence, `corpus ${traits}`, (share * matched) / (matched + 8)) });
    }
    return guesses;
  }

  /** There is no cue while another text than the sequence's own could continue it, since the target cannot see that. */
  cue(sequence: DraftSequence, chance: number): number | undefined {
    if (this.corpus || sequence.prediction) return undefined;
    if (this.retrieved(sequence, []).some((guess) => guess.kind.includes('history') && guess.chance >= chance))
      return undefined;
    let matched = 1;
    while (matched < MAX_MATCH && this.estimateRepeat(sequence, matched, 0, false).chance < chance) matched++;
    return matched;
  }

  commit(sequence: DraftSequence, from: number): void {
    if (this.learntTo.get(sequence) === sequence.tokens.length) return;
    this.learntTo.set(sequence, sequence.tokens.length);
    for (let position = from; position < sequence.tokens.length; position++) {
      for (const guess of this.retrieved(sequence, [], position))
        this.rates.of(sequence).observe(guess, sequence.tokens[position]!);
    }
  }

  /** Adds the sequence's answer to the history. Each drafter that shares this one passes on the same release. */
  release(sequence: DraftSequence): void {
    if (this.released.has(sequence) || sequence.tokens.length === sequence.promptLength) return;
    this.released.add(sequence);
    this.history?.add(this.sourcesOf(sequence).tag, sequence.tokens, sequence.promptLength);
  }

  private sourcesOf(sequence: DraftSequence): Sources {
    const { tokens, promptLength, prediction, scope = '' } = sequence;
    if (!this.sources.has(sequence)) {
      const predicted = prediction && new PredictedText(prediction, tokens, promptLength);
      this.sources.set(sequence, { own: new ContextTrie(tokens), predicted, tag: scopeTag(scope) });
    }
    return this.sources.get(sequence)!;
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

  private estimate(sequence: DraftSequence, traits: string, prior: number): Omit<Retrieved, 'token'> {
    return this.rates.of(sequence).estimate(`${isGreedy(sequence.sampling)} ${traits}`, prior);
  }
}

/** Returns the worker's one lookup. Other drafters retrieve through it, so each text is indexed once. */
export function sharedLookup({ shared, corpus, memoryBytes }: DrafterResources): NgramDrafter {
  const history = () => (memoryBytes > 0 ? new AnswerHistory(HISTORY_SHARE * memoryBytes) : undefined);
  return shared('ngram', () => new NgramDrafter(corpus, history()));
}

export const ngram: DrafterKind = { load: (_, resources) => sharedLookup(resources) };
