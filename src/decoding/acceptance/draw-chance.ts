// Estimates the chance that rejection sampling accepts a draw, from the verdicts. Draws are of one kind if they came
// equally early and are about as likely under the drafter's distribution.
import type { Guess } from '../candidate-tree.js';
import type { Draws } from './draws.js';

const LEARNING_RATE = 0.04;
/** Draws are told apart as the first, the second or a later one. */
const ORDERS = 3;
/** They are also told apart by their surprise, which is −log q rounded to one of this many values. */
const SURPRISES = 5;

function kindsOf({ support, weights, drawn }: Draws): { token: number; kind: number }[] {
  const total = weights.reduce((sum, weight) => sum + weight, 0);
  return [...new Set(drawn)].map((index, order) => {
    const surprise = Math.min(SURPRISES - 1, Math.round(-Math.log(weights[index]! / total)));
    return { token: support[index]!, kind: Math.min(ORDERS - 1, order) * SURPRISES + surprise };
  });
}

export class DrawChance {
  /** For each kind, how often a draw is accepted once those before it have been refused. */
  private readonly rates: number[];

  constructor(firstDraw: number) {
    this.rates = Array.from({ length: ORDERS * SURPRISES }, (_, kind) =>
      kind < SURPRISES ? firstDraw : firstDraw / 3,
    );
  }

  /** Returns a guess for each distinct token, in the order of drawing. */
  guesses(draws: Draws): Guess[] {
    let reached = 1;
    return kindsOf(draws).map(({ token, kind }) => {
      const chance = reached * this.rates[kind]!;
      reached -= chance;
      return { token, chance, draws };
    });
  }

  observe(draws: Draws, committed: number): void {
    for (const { token, kind } of kindsOf(draws)) {
      this.rates[kind]! += LEARNING_RATE * ((token === committed ? 1 : 0) - this.rates[kind]!);
      if (token === committed) return;
    }
  }
}
