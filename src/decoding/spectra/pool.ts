// SPECTRA's candidate pool (Algorithm 1, lines 25 to 43): short sequences that the target advances by a token in each
// pass, as if each followed the text. They start as one random token of the prompt, and grow to their length, so that
// no row is spent on an n-gram that the model did not write.
import type { Uniforms } from '../noise.js';
import { Dictionaries } from './dictionaries.js';

/** The paper's N: the length of an n-gram. */
export const NGRAM = 5;
/** The paper's W: how many sequences the pool has. */
export const POOL_SIZE = 15;
/** How often a sequence takes the best token that the forward dictionary lacks, in place of the best. */
const EXPLORATION = 0.1;

/** What the paper's ablation leaves out. */
export const SPECTRA_PARTS = ['forward', 'backward', 'sub-ngrams'] as const;
export type SpectraPart = (typeof SPECTRA_PARTS)[number];

export class Pool {
  readonly dictionaries: Dictionaries;
  private readonly sequences: number[][];

  constructor(
    prompt: readonly number[],
    subNgrams: boolean,
    private readonly uniform: Uniforms,
  ) {
    this.dictionaries = new Dictionaries(NGRAM, subNgrams);
    this.sequences = Array.from({ length: POOL_SIZE }, () => [prompt[Math.floor(uniform() * prompt.length)]!]);
  }

  first(count: number): number[][] {
    return this.sequences.slice(0, count);
  }

  /** Takes the target's likeliest tokens after each of the first sequences. One that had no room in the pass has none. */
  advance(answers: readonly (readonly number[])[]): void {
    for (const [index, likeliest] of answers.slice(0, POOL_SIZE).entries()) {
      const novel = this.uniform() < EXPLORATION ? likeliest.find((token) => !this.dictionaries.has(token)) : undefined;
      const next = novel ?? likeliest[0];
      if (next === undefined) continue;
      const ngram = [...this.sequences[index]!, next];
      this.dictionaries.learn(ngram);
      this.sequences[index] = ngram.slice(1 - NGRAM);
    }
  }
}
