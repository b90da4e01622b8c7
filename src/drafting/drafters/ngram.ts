// N-gram lookup: guess that the text goes on as it did where its ending last appeared, in the prompt or
// the output. How often such a guess is right, by the length of the match, is learnt from every token.
import type { Guess } from '../../decoding/candidate-tree.js';
import { isGreedy } from '../../decoding/sampler.js';
import type { Drafter, DraftSequence, Expansion } from '../drafter.js';

const MAX_MATCH = 32;
const MAX_OCCURRENCES = 32;
const MAX_GUESSES = 2;
const LEARNING_RATE = 0.03;

export interface Match {
  readonly token: number;
  /** How many tokens before it match the ending. */
  readonly length: number;
}

/** Finds earlier places where a growing text had its present ending. */
export class NgramIndex {
  /** The positions that follow each token, and each pair of tokens. */
  private readonly followers = new Map<number | string, number[]>();
  private indexed = 1;

  constructor(private readonly tokens: readonly number[]) {}

  /** What followed the ending of the first `length` tokens and then `path`. Longest match first, then latest. `length` must not fall. */
  lookUp(length: number, path: readonly number[] = []): Match[] {
    const { tokens } = this;
    for (; this.indexed < length; this.indexed++) {
      for (const key of keysBefore(this.indexed, (position) => tokens[position])) {
        if (!this.followers.get(key)?.push(this.indexed)) this.followers.set(key, [this.indexed]);
      }
    }
    const end = length + path.length;
    const at = (position: number) => (position < length ? tokens[position] : path[position - length]);
    const places = keysBefore(end, at).flatMap(
      (key) => this.followers.get(key)?.slice(-MAX_OCCURRENCES).reverse() ?? [],
    );
    const longest = new Map<number, number>();
    for (const place of places) {
      let matched = 1;
      while (matched < Math.min(place, MAX_MATCH) && tokens[place - 1 - matched] === at(end - 1 - matched)) matched++;
      longest.set(tokens[place]!, Math.max(matched, longest.get(tokens[place]!) ?? 0));
    }
    return [...longest].map(([token, length]) => ({ token, length })).sort((a, b) => b.length - a.length);
  }
}

function keysBefore(position: number, at: (position: number) => number | undefined): (number | string)[] {
  return [`${at(position - 2)} ${at(position - 1)}`, at(position - 1)!];
}

export class NgramDrafter implements Drafter {
  readonly name = 'ngram';
  private readonly indexes = new WeakMap<DraftSequence, NgramIndex>();
  private readonly chances = new Map<string, number>();

  async expand(expansions: readonly Expansion[]): Promise<Guess[][][]> {
    return expansions.map(({ sequence, paths, width }) =>
      paths.map((path) => this.guess(sequence, path).slice(0, width)),
    );
  }

  guess(sequence: DraftSequence, path: readonly number[]): Guess[] {
    return this.rate(sequence, sequence.tokens.length, path).map(({ token, chance }) => ({ token, chance }));
  }

  cue(sequence: DraftSequence, chance: number): number {
    let matched = 1;
    while (matched < MAX_MATCH && this.estimate(sequence, matched, 0, false).chance < chance) matched++;
    return matched;
  }

  commit(sequence: DraftSequence, from: number): void {
    for (let position = from; position < sequence.tokens.length; position++) {
      for (const { token, chance, kind } of this.rate(sequence, position, [])) {
        this.chances.set(kind, chance + LEARNING_RATE * ((token === sequence.tokens[position] ? 1 : 0) - chance));
      }
    }
  }

  private rate(sequence: DraftSequence, length: number, path: readonly number[]): (Guess & { kind: string })[] {
    const index = this.indexes.get(sequence) ?? new NgramIndex(sequence.tokens);
    this.indexes.set(sequence, index);
    const matches = index.lookUp(length, path).slice(0, MAX_GUESSES);
    return matches.map(({ token, length: matched }, place) => {
      const contested = matches[1]?.length === matches[0]!.length;
      return { token, ...this.estimate(sequence, matched, place, contested) };
    });
  }

  /** Guesses are alike if their matches are about as long, rank the same, and are alike in having a rival as long. */
  private estimate(
    { sampling }: DraftSequence,
    matched: number,
    place: number,
    contested: boolean,
  ): { kind: string; chance: number } {
    const kind = `${isGreedy(sampling)} ${place} ${contested} ${Math.round(2 * Math.log2(matched))}`;
    return { kind, chance: this.chances.get(kind) ?? (place === 0 ? matched / (matched + 4) : 0.08) };
  }
}
