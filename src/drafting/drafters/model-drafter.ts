// A language model as the drafter: the target's own weights at a lower precision, or a smaller model with
// the same tokenizer. It adds the target's noise to its own logits, so it guesses the sampled token.
// N-gram lookup drafts for it in turn: a likely continuation rides along in a pass, and if the next
// question is about that path, it is answered without one.
import { AcceptanceChance } from '../../decoding/acceptance-chance.js';
import type { Guess } from '../../decoding/candidate-tree.js';
import type { Ranking } from '../../decoding/ranking.js';
import { RunningMean } from '../../decoding/running-mean.js';
import { isGreedy, rank } from '../../decoding/sampler.js';
import { ROOT } from '../../decoding/token-tree.js';
import type { Runner } from '../../model/runner.js';
import type { PassEntry } from '../../model/runtime/pass-layout.js';
import type { SequenceCache } from '../../model/runtime/sequence-cache.js';
import type { DraftCost, Drafter, DrafterUsage, DraftSequence, Expansion } from '../drafter.js';
import { NgramDrafter } from './ngram.js';

const PREFILL_ROWS = 256;
/** A backlog up to this long rides along with the next expansion. */
const RIDE_ALONG_ROWS = 32;
/** Chances come from a softmax over at least this many of the best tokens. */
const MIN_RANKED = 6;
const MAX_LOOKAHEAD = 5;
/** How often a round goes on long enough to use a row that was guessed rightly. */
const LOOKAHEAD_USE = 0.75;

type Path = readonly number[];

export interface State {
  readonly cache: SequenceCache;
  /** What follows each path that has been run since the last commit, by `path.join()`. */
  readonly logits: Map<string, Float32Array>;
  /** The same, for the paths that were asked about. */
  readonly rankings: Map<string, Ranking>;
}

interface Work {
  readonly state: State;
  readonly entry: PassEntry;
  /** The path of each row that gives logits. */
  readonly paths: Path[];
}

export class ModelDrafter implements Drafter {
  private readonly states = new Map<DraftSequence, State>();
  private readonly fits = { greedy: new AcceptanceChance(), sampled: new AcceptanceChance() };
  private readonly lookup = new NgramDrafter();
  /** What an expansion takes, in passes of one row: less for looking ahead rightly, more for the further rows. */
  private readonly passesPerAnswer = new RunningMean(1, 0.02);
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
    return { passMs: this.rowMs(sequence, 1, batch) * this.passesPerAnswer.value, catchUpMs };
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
    const start = performance.now();
    const batch = expansions.length;
    const work = expansions
      .map((expansion) => this.plan(expansion, batch))
      .filter(({ entry }) => entry.rows.length > 0);
    while (work.length > 0) await this.compute(work.splice(0, this.runner.model.shape.sequences));
    const guesses = expansions.map(({ sequence, paths, width }) =>
      paths.map((path) => this.guesses(sequence, path, width)),
    );
    const onePassMs = expansions.reduce((sum, { sequence }) => sum + this.rowMs(sequence, 1, batch), 0);
    this.passesPerAnswer.observe(Math.min(2, (performance.now() - start) / onePassMs));
    return guesses;
  }

  commit(sequence: DraftSequence, from: number): void {
    const state = this.states.get(sequence);
    if (!state) return;
    this.lookup.commit(sequence, from);
    const committed = sequence.tokens.slice(from);
    for (const [depth, token] of committed.entries()) {
      const ranking = state.rankings.get(committed.slice(0, depth).join());
      if (!ranking) break;
      this.fitOf(sequence).observe(ranking.scores, ranking.tokens.indexOf(token));
    }
    state.logits.clear();
    state.rankings.clear();
    state.cache.keep(this.inVocabulary(committed.slice(0, -1)));
  }

  release(sequence: DraftSequence): void {
    this.states.get(sequence)?.cache.free();
    this.states.delete(sequence);
  }

  usage(): DrafterUsage {
    const { weights, caches } = this.runner.model;
    return {
      passMs: this.passMs,
      weightBytes: weights.manifest.bytes,
      cacheBytes: caches.bytes,
      peakCacheBytes: caches.peakBytes,
    };
  }

  /** Queues the committed tokens and the nodes that these paths need and the cache lacks. */
  private plan({ sequence, paths: asked }: Expansion, batch: number): Work {
    const state = this.stateOf(sequence);
    const { cache } = state;
    const paths: Path[] = [];
    const queue = (path: Path) => {
      let parent: number | undefined = ROOT;
      for (const [depth, token] of this.fitsContext(sequence, path) ? this.inVocabulary(path).entries() : []) {
        const known: number | undefined = cache.find(parent, token);
        parent = known ?? cache.branch(parent, token);
        if (parent === undefined) break;
        if (known === undefined) paths.push(path.slice(0, depth + 1));
      }
    };
    if (cache.length < sequence.tokens.length && this.fitsContext(sequence, [])) {
      cache.append(this.inVocabulary(sequence.tokens.slice(cache.length)), 1);
      paths.push([]);
    }
    for (const path of asked) queue(path);
    if (paths.length > 0 && asked[0]) queue(this.lookAhead(sequence, asked[0], batch));
    return { state, entry: cache.takeEntry(), paths };
  }

  /** Extends a path while each further row's chance of saving a pass is worth what the row costs. */
  private lookAhead(sequence: DraftSequence, from: Path, batch: number): Path {
    const costOf = (rows: number) => this.rowMs(sequence, rows, batch);
    const path = [...from];
    for (let rows = 1, score = 1; rows <= MAX_LOOKAHEAD; rows++) {
      const [guess] = this.lookup.guess(sequence, path);
      score *= guess?.chance ?? 0;
      if (!guess || score * LOOKAHEAD_USE * costOf(1) <= costOf(rows + 1) - costOf(rows)) break;
      path.push(guess.token);
    }
    return path;
  }

  private async compute(work: readonly Work[]): Promise<void> {
    const start = performance.now();
    const logits = await this.run(work.map(({ entry }) => entry));
    for (const [index, { state, paths }] of work.entries()) {
      for (const [row, path] of paths.entries()) state.logits.set(path.join(), logits[index]![row]!);
    }
    const loads = work.map(({ entry: { rows } }) => ({ rows: rows.length, context: rows[0]!.position }));
    this.runner.latency.observe(loads, performance.now() - start);
  }

  private guesses(sequence: DraftSequence, path: Path, width: number): Guess[] {
    const { tokens, promptLength, sampling } = sequence;
    const { logits, rankings } = this.stateOf(sequence);
    const row = logits.get(path.join())?.subarray(0, this.targetVocabSize);
    if (!row) return [];
    const ranking = rank(row, sampling, { tokens, promptLength, path }, Math.max(MIN_RANKED, width));
    rankings.set(path.join(), ranking);
    const chances = this.fitOf(sequence).chances(ranking.scores);
    return ranking.tokens.slice(0, width).map((token, index) => ({ token, chance: chances[index]! }));
  }

  private rowMs({ tokens }: DraftSequence, rows: number, batch: number): number {
    return this.runner.latency.shareMs({ rows, context: tokens.length }, batch);
  }

  private async run(entries: readonly PassEntry[]): Promise<Float32Array[][]> {
    const { logits, ms } = await this.runner.model.pass(entries);
    this.passMs += ms;
    return logits;
  }

  protected stateOf(sequence: DraftSequence): State {
    const state = this.states.get(sequence) ?? {
      cache: this.runner.model.newSequence(sequence.maxLength),
      logits: new Map(),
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
