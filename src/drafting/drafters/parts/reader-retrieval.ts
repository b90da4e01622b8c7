// READER's retrieval, beside a drafter that has logits. Its guesses make the two paths of
// decoding/retrieval/retrieved-paths.ts. Beyond the paper, they are also mixed into the drafter's distribution before
// the target's noise is added, since under shared noise the likeliest token is often not the sampled one. The weight of
// each kind of guess in that mixture is fitted online, by expectation maximisation.

import type { Guess } from '../../../decoding/candidate-tree.js';
import { logPartition } from '../../../decoding/logprobs.js';
import { gumbel, noiseAt } from '../../../decoding/noise.js';
import { PathMap } from '../../../decoding/path-map.js';
import type { Retrieved } from '../../../decoding/retrieval/hit-rates.js';
import { isGreedy } from '../../../decoding/sampler.js';
import type { DraftSequence } from '../../draft-sequence.js';
import type { NgramDrafter } from '../ngram.js';

const LEARNING_RATE = 0.03;
const MIN_WEIGHT = 0.005;
const MAX_TOTAL_WEIGHT = 0.98;
/** What stands in for the temperature of a greedy sequence. */
const GREEDY_TEMPERATURE = 0.5;

/** A retrieved token. Its probability in the mixture is the sum of the two parts. */
interface Mixed extends Retrieved {
  readonly fromRetrieval: number;
  readonly fromDrafter: number;
}

export class ReaderRetrieval {
  private readonly weights = new Map<string, number>();
  /** The tokens that have been mixed in after each path since the last commit. */
  private readonly mixed = new WeakMap<DraftSequence, PathMap<Mixed[]>>();

  constructor(private readonly lookup: NgramDrafter) {}

  /** Raises the logits of what is retrieved after `path`, and returns those tokens. */
  mix(sequence: DraftSequence, path: readonly number[], logits: Float32Array): number[] {
    const retrieved = this.lookup.retrieved(sequence, path);
    if (retrieved.length === 0) return [];
    const temperature = isGreedy(sequence.sampling) ? GREEDY_TEMPERATURE : sequence.sampling.temperature;
    const partition = logPartition(logits, temperature);
    const total = retrieved.reduce((sum, guess) => sum + this.weightOf(guess), 0);
    const rest = 1 - Math.min(total, MAX_TOTAL_WEIGHT);
    const mixed = retrieved.map((guess) => {
      const fromDrafter = rest * Math.exp(logits[guess.token]! / temperature - partition);
      const fromRetrieval = ((1 - rest) * this.weightOf(guess)) / total;
      logits[guess.token] = temperature * (partition + Math.log((fromDrafter + fromRetrieval) / rest));
      return { ...guess, fromRetrieval, fromDrafter };
    });
    this.mixed.set(sequence, (this.mixed.get(sequence) ?? new PathMap<Mixed[]>()).set(path, mixed));
    return retrieved.map(({ token }) => token);
  }

  /**
   * Returns the best retrieved token, with its chance of being sampled under the noise that the target will add to it.
   */
  retrieve(sequence: DraftSequence, path: readonly number[]): Guess | undefined {
    const { sampling, tokens } = sequence;
    const [guess] = this.lookup.guess(sequence, path);
    if (!guess || isGreedy(sampling)) return guess;
    const noise = gumbel(noiseAt(sampling, tokens.length + path.length), guess.token);
    return { token: guess.token, chance: Math.exp((1 - 1 / guess.chance) * Math.exp(-noise)) };
  }

  commit(sequence: DraftSequence, from: number): void {
    const committed = sequence.tokens.slice(from);
    for (const [depth, token] of committed.entries()) {
      for (const guess of this.mixed.get(sequence)?.get(committed.slice(0, depth)) ?? []) {
        const credit = guess.token === token ? guess.fromRetrieval / (guess.fromRetrieval + guess.fromDrafter) : 0;
        const weight = this.weightOf(guess);
        this.weights.set(guess.kind, weight + LEARNING_RATE * (credit - weight));
      }
    }
    this.mixed.delete(sequence);
    this.lookup.commit(sequence, from);
  }

  /** The drafter foresees most short repeats itself, so only a sure guess starts with much weight. */
  private weightOf({ kind, chance }: Retrieved): number {
    return Math.max(MIN_WEIGHT, this.weights.get(kind) ?? chance ** 2);
  }
}
