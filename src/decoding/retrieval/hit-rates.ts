import type { Guess } from '../candidate-tree.js';

const LEARNING_RATE = 0.03;

/** A guess that came from a lookup. Guesses of one kind are taken to be right equally often. */
export interface Retrieved extends Guess {
  readonly kind: string;
}

/** How often each kind of guess has been right lately. */
export class HitRates {
  private readonly rates = new Map<string, number>();

  estimate(kind: string, prior: number): Omit<Retrieved, 'token'> {
    return { kind, chance: this.rates.get(kind) ?? prior };
  }

  observe({ token, chance, kind }: Retrieved, committed: number): void {
    this.rates.set(kind, chance + LEARNING_RATE * ((token === committed ? 1 : 0) - chance));
  }
}
