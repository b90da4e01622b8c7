// SPECTRA's n-gram storage (Algorithm 1, lines 7 to 15 and 36 to 41). The forward dictionary holds whole suffixes, as the
// paper's text says and its line 38 does not, the newest first.

/** The most suffixes that the forward dictionary keeps for one token. */
const MAX_SUFFIXES = 15;

type Tokens = readonly number[];

export class Dictionaries {
  /** The runs of tokens that have followed each token. */
  private readonly forward = new Map<number, Tokens[]>();
  /** The token that last followed each run of tokens. */
  private readonly backward = new Map<string, number>();

  /** `length` is the longest n-gram's. Without `subNgrams` only those of that length are stored. */
  constructor(
    private readonly length: number,
    private readonly subNgrams: boolean,
  ) {}

  has(token: number): boolean {
    return this.forward.has(token);
  }

  /** Stores an n-gram in which every token but the first was the model's choice after those before it. */
  learn(ngram: Tokens): void {
    const starts = this.subNgrams ? ngram.length - 1 : ngram.length === this.length ? 1 : 0;
    for (let start = 0; start < starts; start++) {
      const key = ngram[start]!;
      const suffix = ngram.slice(start + 1);
      const others = this.forward.get(key)?.filter((old) => old.some((token, at) => token !== suffix[at])) ?? [];
      this.forward.set(key, [suffix, ...others].slice(0, MAX_SUFFIXES));
      this.backward.set(ngram.slice(start, -1).join(), ngram.at(-1)!);
    }
  }

  suffixesOf(token: number): readonly Tokens[] {
    return this.forward.get(token) ?? [];
  }

  /** What followed the longest ending of `context` that is known, and that ending's length. */
  after(context: Tokens): { token: number; matched: number } | undefined {
    for (let matched = Math.min(context.length, this.length - 1); matched > 0; matched--) {
      const token = this.backward.get(context.slice(-matched).join());
      if (token !== undefined) return { token, matched };
    }
    return undefined;
  }
}
