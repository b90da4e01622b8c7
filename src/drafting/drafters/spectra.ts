// SPECTRA (Algorithm 1) drafts with no draft model. The target advances a pool of short sequences inside its own pass,
// as probes. Their n-grams fill two dictionaries, which make the guesses together with a corpus. The paper takes the
// first 15 guesses by source. Here they compete as nodes, by how often their kind has been right, and the pool is sized
// by cost.

import type { Guess } from '../../decoding/candidate-tree.js';
import { uniforms } from '../../decoding/noise.js';
import { type Path, PathMap, startsWith } from '../../decoding/path-map.js';
import { MAX_MATCH } from '../../decoding/retrieval/context-trie.js';
import { HitRates, type Retrieved } from '../../decoding/retrieval/hit-rates.js';
import type { SuffixArray } from '../../decoding/retrieval/suffix-array.js';
import { isGreedy } from '../../decoding/sampler.js';
import { NGRAM, Pool, type SpectraPart } from '../../decoding/spectra/pool.js';
import { ByScope } from '../by-scope.js';
import type { Probing } from '../capabilities.js';
import type { DraftSequence } from '../draft-sequence.js';
import type { Drafter, Expansion } from '../drafter.js';
import type { DrafterKind } from './drafter-kind.js';

export interface SpectraSettings {
  /** How many of the pool's sequences each pass advances. By default it is as many as the round can afford. */
  readonly pool?: number | undefined;
  /** A part to leave out, as in the paper's ablation. */
  readonly without?: SpectraPart | undefined;
  /** A seed for the pool's random choices, in place of each request's own. */
  readonly seed?: number;
}

interface State {
  readonly pool: Pool;
  /** What has been guessed after each path since the last commit. */
  readonly guessed: PathMap<Retrieved[]>;
}

export class SpectraDrafter implements Drafter, Probing {
  readonly name = 'spectra';
  private readonly states = new WeakMap<DraftSequence, State>();
  private readonly rates = new ByScope(() => new HitRates());

  constructor(
    private readonly settings: SpectraSettings,
    private readonly corpus?: SuffixArray,
  ) {}

  async expand(expansions: readonly Expansion[]): Promise<Guess[][][]> {
    return expansions.map(({ sequence, paths, width }) =>
      paths.map((path) => this.guess(sequence, path).slice(0, width)),
    );
  }

  probes(sequence: DraftSequence, rows: number): number[][] {
    const { pool = Math.max(1, Math.floor(rows / (NGRAM - 1))) } = this.settings;
    return this.stateOf(sequence).pool.first(pool);
  }

  probed(sequence: DraftSequence, answers: readonly Path[]): void {
    this.stateOf(sequence).pool.advance(answers);
  }

  commit(sequence: DraftSequence, from: number): void {
    const { guessed } = this.stateOf(sequence);
    const committed = sequence.tokens.slice(from);
    for (const [depth, token] of committed.entries())
      for (const guess of guessed.get(committed.slice(0, depth)) ?? []) this.rates.of(sequence).observe(guess, token);
    guessed.clear();
  }

  /** Returns the guesses after a path, likeliest first. A guess's kind is the list of sources that agree on it. */
  private guess(sequence: DraftSequence, path: Path): Guess[] {
    const sources = new Map<number, string[]>();
    for (const [token, source] of this.search(sequence, path))
      sources.set(token, [...(sources.get(token) ?? []), source]);
    const guesses = [...sources].map(([token, names]) => {
      const kind = `${isGreedy(sequence.sampling)} ${path.length > 0} ${names}`;
      return { token, ...this.rates.of(sequence).estimate(kind, 0.2 * names.length) };
    });
    this.stateOf(sequence).guessed.set(path, guesses);
    return guesses.toSorted((a, b) => b.chance - a.chance);
  }

  /** Yields each token that may follow the path, with the name of the source that suggests it. */
  private *search(sequence: DraftSequence, path: Path): Generator<[token: number, source: string]> {
    const { dictionaries } = this.stateOf(sequence).pool;
    const { without } = this.settings;
    const context = [...sequence.tokens.slice(-MAX_MATCH), ...path];
    const suffixes = without === 'forward' ? [] : dictionaries.suffixesOf(sequence.tokens.at(-1)!);
    const next = suffixes.flatMap((suffix) => (startsWith(suffix, path) ? (suffix[path.length] ?? []) : []));
    for (const [age, token] of [...new Set(next)].entries()) yield [token, `forward ${Math.min(age, 2)}`];
    const known = without !== 'backward' && path.length < NGRAM && dictionaries.after(context);
    if (known) yield [known.token, `backward ${known.matched}`];
    const stored = this.corpus?.lookUp(context);
    if (stored) yield [stored.token, `corpus ${Math.min(stored.length, 4)} ${stored.share > 0.5}`];
  }

  private stateOf(sequence: DraftSequence): State {
    if (!this.states.has(sequence)) {
      const { seed = sequence.sampling.seed, without } = this.settings;
      const uniform = uniforms({ seed, choice: sequence.sampling.choice }, 0, 'draft');
      this.states.set(sequence, {
        pool: new Pool(sequence.tokens, without !== 'sub-ngrams', uniform),
        guessed: new PathMap(),
      });
    }
    return this.states.get(sequence)!;
  }
}

export const spectra: DrafterKind<SpectraSettings> = {
  plan: ({ options }) => ({ settings: { pool: options?.spectraPool, without: options?.spectraWithout } }),
  load: ({ settings = {} }, { corpus }) => new SpectraDrafter(settings, corpus),
};
