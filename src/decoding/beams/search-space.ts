// What a beam search may write, and where a sequence ends. The target and its drafter must agree on both.

import type { Guess } from '../candidate-tree.js';
import { logSumExp } from '../logprobs.js';
import { exp, log } from '../portable-math.js';
import { rankLogits } from '../ranking.js';
import type { Catalogue } from './catalogue.js';

export const MAX_BEAMS = 64;
/** The limit on the number of beams times their length. */
export const MAX_BEAM_TOKENS = 4096;
/** The limit on the beams that are drafted in one round, over all its steps. */
export const MAX_DRAFTED_BEAMS = 256;
export const MAX_DRAFTED_STEPS = 16;

export interface Beam {
  /** The tokens that follow the prompt. */
  readonly tokens: number[];
  /** The sum of the tokens' log-probabilities. */
  readonly score: number;
}

export const bestFirst = (a: Beam, b: Beam): number => b.score - a.score;

/**
 * Returns the continuations of all the beams, best first. `next` gives a beam's next tokens, with their probabilities
 * as chances.
 */
export function continuations(beams: readonly Beam[], next: (beam: Beam, index: number) => readonly Guess[]): Beam[] {
  const all = beams.flatMap((beam, index) =>
    next(beam, index).map(({ token, chance }) => ({
      tokens: [...beam.tokens, token],
      score: beam.score + log(chance),
    })),
  );
  return all.filter(({ score }) => score > -Infinity).sort(bestFirst);
}

export class SearchSpace {
  /** With a catalogue, end tokens play no part. */
  constructor(
    readonly maxTokens: number,
    private readonly endTokens: readonly number[],
    readonly catalogue?: Catalogue,
  ) {}

  /** Whether the path is a whole sequence. An item may be one and also go on. */
  isWhole(path: readonly number[]): boolean {
    return this.catalogue ? this.catalogue.indexOf(path) !== undefined : !this.continues(path);
  }

  continues(path: readonly number[]): boolean {
    if (path.length >= this.maxTokens) return false;
    return this.catalogue ? this.catalogue.continues(path) : !this.endTokens.includes(path.at(-1)!);
  }

  /** Returns how many of a step's best continuations must be kept, so that `width` of them go on however many end. */
  shortlist(width: number): number {
    return width * Math.max(2, 1 + this.endTokens.length);
  }

  /** The likeliest valid tokens after `path`. Their probabilities are over the whole vocabulary. */
  likeliest(logits: Float32Array, path: readonly number[], count: number, total = logSumExp(logits)): Guess[] {
    const valid = this.catalogue?.after(path);
    const { tokens, scores } = rankLogits(
      valid ? Float32Array.from(valid, (token) => logits[token] ?? -Infinity) : logits,
      count,
    );
    return tokens.map((index, at) => ({ token: valid?.[index] ?? index, chance: exp(scores[at]! - total) }));
  }
}
