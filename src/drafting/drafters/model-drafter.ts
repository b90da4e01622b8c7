// A language model as the drafter: the target's own weights at a lower precision, or a smaller model with
// the same tokenizer. It adds the target's noise to its own logits, so it guesses the sampled token.
import { AcceptanceChance } from '../../decoding/acceptance-chance.js';
import type { Guess } from '../../decoding/candidate-tree.js';
import type { Ranking } from '../../decoding/ranking.js';
import { isGreedy, rank } from '../../decoding/sampler.js';
import { ROOT } from '../../decoding/token-tree.js';
import type { Runner } from '../../model/runner.js';
import type { PassEntry } from '../../model/runtime/pass-layout.js';
import type { SequenceCache } from '../../model/runtime/sequence-cache.js';
import type { DraftCost, Drafter, DrafterUsage, DraftSequence, Expansion } from '../drafter.js';

const PREFILL_ROWS = 256;
/** A backlog up to this long rides along with the next expansion. */
const RIDE_ALONG_ROWS = 32;
/** Chances come from a softmax over at least this many of the best tokens. */
const MIN_RANKED = 6;

type Path = readonly number[];

interface State {
  readonly cache: SequenceCache;
  /** What follows each path that has been run since the last commit, by `path.join()`. */
  readonly rankings: Map<string, Ranking>;
}

interface Work {
  readonly expansion: Expansion;
  readonly entry: PassEntry;
  /** The path of each row that gives logits. */
  readonly paths: Path[];
}

export class ModelDrafter implements Drafter {
  private readonly states = new Map<DraftSequence, State>();
  private readonly fits = { greedy: new AcceptanceChance(), sampled: new AcceptanceChance() };
  private passMs = 0;

  constructor(
    readonly name: string,
    private readonly runner: Runner,
    private readonly targetVocabSize: number,
  ) {}

  cost(sequence: DraftSequence, batch: number): DraftCost {
    const { latency, model } = this.runner;
    const { length } = sequence.tokens;
    if (length > model.architecture.contextLength) return { passMs: Infinity, catchUpMs: 0 };
    const context = this.states.get(sequence)?.cache.length ?? 0;
    const catchUpMs = length - context > RIDE_ALONG_ROWS ? latency.prefillMs({ rows: length - context, context }) : 0;
    return { passMs: latency.shareMs({ rows: 1, context: length }, batch), catchUpMs };
  }

  async catchUp(sequence: DraftSequence): Promise<boolean> {
    const { cache } = this.stateOf(sequence);
    // The last token is left for the expansion that needs its logits.
    const backlog = sequence.tokens.slice(cache.length, -1);
    if (backlog.length < RIDE_ALONG_ROWS || !this.fitsContext(sequence, [])) return false;
    await this.run([cache.append(this.inVocabulary(backlog.slice(0, PREFILL_ROWS))).takeEntry()]);
    return true;
  }

  async expand(expansions: readonly Expansion[]): Promise<Guess[][][]> {
    const { model, latency } = this.runner;
    const work = expansions.map((expansion) => this.plan(expansion)).filter(({ entry }) => entry.rows.length > 0);
    while (work.length > 0) {
      const start = performance.now();
      const batch = work.splice(0, model.shape.sequences);
      const logits = await this.run(batch.map(({ entry }) => entry));
      for (const [index, item] of batch.entries()) this.record(item, logits[index]!);
      const loads = batch.map(({ entry: { rows } }) => ({ rows: rows.length, context: rows[0]!.position }));
      latency.observe(loads, performance.now() - start);
    }
    return expansions.map(({ sequence, paths, width }) =>
      paths.map((path) => this.guesses(sequence, path).slice(0, width)),
    );
  }

  commit(sequence: DraftSequence, from: number): void {
    const state = this.states.get(sequence);
    if (!state) return;
    const committed = sequence.tokens.slice(from);
    for (const [depth, token] of committed.entries()) {
      const ranking = state.rankings.get(committed.slice(0, depth).join());
      if (!ranking) break;
      this.fitOf(sequence).observe(ranking.scores, ranking.tokens.indexOf(token));
    }
    state.rankings.clear();
    state.cache.keep(this.inVocabulary(committed.slice(0, -1)));
  }

  release(sequence: DraftSequence): void {
    this.states.get(sequence)?.cache.free();
    this.states.delete(sequence);
  }

  usage(): DrafterUsage {
    const { weights, caches } = this.runner.model;
    return { passMs: this.passMs, weightBytes: weights.manifest.bytes, peakCacheBytes: caches.peakBytes };
  }

  /** Queues the committed tokens and the nodes that these paths need and the cache lacks. */
  private plan(expansion: Expansion): Work {
    const { sequence } = expansion;
    const { cache } = this.stateOf(sequence);
    const paths: Path[] = [];
    if (cache.length < sequence.tokens.length && this.fitsContext(sequence, [])) {
      cache.append(this.inVocabulary(sequence.tokens.slice(cache.length)), 1);
      paths.push([]);
    }
    for (const path of expansion.paths.filter((path) => this.fitsContext(sequence, path))) {
      let parent: number | undefined = ROOT;
      for (const [depth, token] of this.inVocabulary(path).entries()) {
        const known: number | undefined = cache.find(parent, token);
        parent = known ?? cache.branch(parent, token);
        if (parent === undefined) break;
        if (known === undefined) paths.push(path.slice(0, depth + 1));
      }
    }
    return { expansion, entry: cache.takeEntry(), paths };
  }

  private record({ expansion: { sequence, width }, paths }: Work, logits: readonly Float32Array[]): void {
    const { tokens, promptLength, sampling } = sequence;
    for (const [row, path] of paths.entries()) {
      const shared = logits[row]!.subarray(0, this.targetVocabSize);
      const ranking = rank(shared, sampling, { tokens, promptLength, path }, Math.max(MIN_RANKED, width));
      this.stateOf(sequence).rankings.set(path.join(), ranking);
    }
  }

  private guesses(sequence: DraftSequence, path: Path): Guess[] {
    const ranking = this.stateOf(sequence).rankings.get(path.join());
    if (!ranking) return [];
    const chances = this.fitOf(sequence).chances(ranking.scores);
    return ranking.tokens.map((token, index) => ({ token, chance: chances[index]! }));
  }

  private async run(entries: readonly PassEntry[]): Promise<Float32Array[][]> {
    const { logits, ms } = await this.runner.model.pass(entries);
    this.passMs += ms;
    return logits;
  }

  private stateOf(sequence: DraftSequence): State {
    const state = this.states.get(sequence) ?? {
      cache: this.runner.model.newSequence(sequence.maxLength),
      rankings: new Map(),
    };
    this.states.set(sequence, state);
    return state;
  }

  private fitOf({ sampling }: DraftSequence): AcceptanceChance {
    return isGreedy(sampling) ? this.fits.greedy : this.fits.sampled;
  }

  private fitsContext({ tokens }: DraftSequence, path: Path): boolean {
    return tokens.length + path.length <= this.runner.model.architecture.contextLength;
  }

  /** The target's vocabulary may be padded further than ours. Any token will do for such an id. */
  private inVocabulary(tokens: Path): number[] {
    return tokens.map((token) => (token < this.runner.model.architecture.vocabSize ? token : 0));
  }
}
