// The early exit's candidates: how many are sent, their form on the wire, and how they change a drafter's own view.
import { fromBf16, toBf16 } from './bf16.js';
import type { Guess } from './candidate-tree.js';

export const MAX_KAPPA = 64;
/** κ holds up to this batch, and then halves as the batch doubles (Mirror-SD, App. D.1). */
const FULL_BATCH = 8;

export function kappaFor(kappa: number, batch: number): number {
  return Math.max(1, Math.min(kappa, Math.floor((kappa * FULL_BATCH) / batch)));
}

interface Packed {
  readonly tokens: number[];
  /** In bf16, little-endian. */
  readonly logprobs: Buffer;
}

export function packCandidates(guesses: readonly Guess[]): Packed {
  const logprobs = toBf16(Float32Array.from(guesses, ({ chance }) => Math.log(chance)));
  return { tokens: guesses.map(({ token }) => token), logprobs };
}

export function unpackCandidates({ tokens, logprobs }: Packed): Guess[] {
  const values = fromBf16(logprobs);
  return tokens.map((token, at) => ({ token, chance: Math.exp(values[at]!) }));
}

/** What stands for the exit's chance of a token that it left out. */
const FLOOR = 0.02;
const MIN_MISS = 0.002;
const [LEARNING_RATE, MAX_TRUST] = [0.02, 1.5];
const ANY_OTHER = -1;

/** Tilts a drafter's chances by the exit's, raised to a power that is fitted as verdicts arrive. */
export class ExitBlend {
  private trust = 0.3;

  /** The chance that the drafter is wrong altogether is dealt out among the exit's other candidates. */
  blend(own: readonly Guess[], exit: readonly Guess[]): Guess[] {
    return this.weighed(own, exit).filter(({ token }) => token !== ANY_OTHER);
  }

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
