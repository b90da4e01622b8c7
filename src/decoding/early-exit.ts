// The early exit's candidates: how many are sent, their form on the wire, and how they change a drafter's own view.
import { fromBf16, toBf16 } from './bf16.js';
import type { Guess } from './candidate-tree.js';

/** The limit on κ, which is how many candidates the exit sends for each position. */
export const MAX_KAPPA = 64;
/** κ holds up to this batch, and then halves as the batch doubles (Mirror-SD, App. D.1). */
const FULL_BATCH = 8;

export function kappaFor(kappa: number, batch: number): number {
  return Math.max(1, Math.min(kappa, Math.floor((kappa * FULL_BATCH) / batch)));
}

interface PackedCandidates {
  readonly tokens: number[];
  /** Each token's log-probability, as a little-endian bf16. */
  readonly logprobs: Buffer;
}

export function packCandidates(guesses: readonly Guess[]): PackedCandidates {
  const logprobs = toBf16(Float32Array.from(guesses, ({ chance }) => Math.log(chance)));
  return { tokens: guesses.map(({ token }) => token), logprobs };
}

export function unpackCandidates({ tokens, logprobs }: PackedCandidates): Guess[] {
  const values = fromBf16(logprobs);
  return tokens.map((token, at) => ({ token, chance: Math.exp(values[at]!) }));
}

/** The chance that the exit is taken to give a token that it left out. */
const FLOOR = 0.02;
/** The least chance that all of a drafter's guesses are taken to be wrong. */
const MIN_MISS = 0.002;
const LEARNING_RATE = 0.02;
const MAX_TRUST = 1.5;
/** Stands for all the tokens that neither the drafter nor the exit has named. */
const ANY_OTHER = -1;

/**
 * Combines a drafter's guesses with the early exit's. Each of the drafter's chances is multiplied by a power of the
 * exit's.
 */
export class ExitBlend {
  /** The power, which is fitted as verdicts arrive. At 0 the exit does not reorder the drafter's guesses. */
  private trust = 0.3;

  /**
   * Returns the blended guesses. The exit's further candidates share the chance that all the drafter's `own` are wrong.
   */
  blend(own: readonly Guess[], exit: readonly Guess[]): Guess[] {
    return this.weighed(own, exit).filter(({ token }) => token !== ANY_OTHER);
  }

  /** Learns from the token that the target chose. */
  observe(own: readonly Guess[], exit: readonly Guess[], token: number): void {
    const weighed = this.weighed(own, exit);
    const expected = weighed.reduce((sum, { chance, evidence }) => sum + chance * evidence, 0);
    const { evidence } = weighed.find((each) => each.token === token) ?? weighed.at(-1)!;
    this.trust = Math.max(0, Math.min(MAX_TRUST, this.trust + LEARNING_RATE * (evidence - expected)));
  }

  private weighed(own: readonly Guess[], exit: readonly Guess[]): (Guess & { evidence: number })[] {
    const total = (guesses: readonly Guess[]) => guesses.reduce((sum, { chance }) => sum + chance, 0);
    const miss = Math.max(MIN_MISS, 1 - total(own));
    const novel = exit.filter(({ token }) => !own.some((guess) => guess.token === token));
    const others = [...novel, { token: ANY_OTHER, chance: Math.max(FLOOR, 1 - total(novel)) }];
    const weighed = [...own, ...others.map(({ token, chance }) => ({ token, chance: miss * chance }))].map(
      ({ token, chance }) => {
        const evidence = Math.log(FLOOR + (exit.find((guess) => guess.token === token)?.chance ?? 0));
        return { token, evidence, chance: chance * Math.exp(this.trust * evidence) };
      },
    );
    const sum = total(weighed);
    return weighed.map((each) => ({ ...each, chance: each.chance / sum }));
  }
}
