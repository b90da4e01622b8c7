// A trained drafter that reads the target's own features: EAGLE-3, Mixture of Attentions or a block drafter (model/speculator/).
// It never reads a prompt itself, and has nothing to say until the features of every committed token are in.

import type { Guess } from '../../decoding/candidate-tree.js';
import { unpackBlocks } from '../../decoding/int8-blocks.js';
import { type Path, PathMap } from '../../decoding/path-map.js';
import { RunningMean } from '../../decoding/running-mean.js';
import { ContextTokens } from '../../model/speculator/context-tokens.js';
import { ReducedLogits } from '../../model/speculator/reduced-logits.js';
import { SCRATCH_SLOTS } from '../../runtime/sequence-cache.js';
import { type DraftCache, type DraftRow, FIRST_FEATURE } from '../../runtime/speculators/draft-cache.js';
import type { DraftModel } from '../../runtime/speculators/draft-model.js';
import type { Features } from '../../services/grpc/messages.js';
import type {
  Costed,
  DraftCost,
  DrafterUsage,
  FeatureReading,
  Following,
  OfflineDecoding,
  Retrieving,
} from '../capabilities.js';
import type { DraftSequence } from '../draft-sequence.js';
import type { Drafter, Expansion } from '../drafter.js';
import { Guesser } from './parts/guesser.js';
import type { ReaderRetrieval } from './parts/reader-retrieval.js';

/** For the first estimate of a pass's time, its guesses included. */
const BYTES_PER_MS = 9e6;
/** For a speculator that does not say. */
const FIRST_GUESS = 0.7;

export interface SpeculatorState {
  readonly cache: DraftCache;
  readonly context: ContextTokens;
  /** It drafts from the end of this path, which it has been given features for. */
  assumed: Path;
  /** The rows from there on. */
  readonly rows: PathMap<DraftRow>;
}

function sharedLength(a: Path, b: Path): number {
  const differs = a.findIndex((token, depth) => token !== b[depth]);
  return differs < 0 ? a.length : differs;
}

/** Keeps the first `length` tokens of the assumed path. */
function retract(state: SpeculatorState, length: number): void {
  state.cache.rewind(state.assumed.length - length);
  state.assumed = state.assumed.slice(0, length);
  state.rows.clear();
}

export class SpeculatorDrafter implements Drafter, Costed, FeatureReading, Retrieving, OfflineDecoding {
  readonly follows: Following;
  private readonly states = new Map<DraftSequence, SpeculatorState>();
  protected readonly guesser = new Guesser(false);
  private readonly reduced: ReducedLogits;
  private readonly expandMs: RunningMean;

  constructor(
    readonly name: string,
    protected readonly model: DraftModel,
    private readonly reader?: ReaderRetrieval,
  ) {
    const { features, firstGuess = FIRST_GUESS, target } = model.speculator;
    this.follows = { speculator: features, firstGuess };
    this.reduced = new ReducedLogits(model.design.head.tokens, target.architecture.vocabSize);
    this.expandMs = new RunningMean(model.weights.manifest.bytes / BYTES_PER_MS, 0.02);
  }

  receive(sequence: DraftSequence, features: Features): void {
    const { head } = this.model.design;
    const state = this.states.get(sequence) ?? {
      cache: this.model.newSequence(sequence.maxLength),
      context: new ContextTokens(head, this.reduced.inHead),
      assumed: [],
      rows: new PathMap(),
    };
    this.states.set(sequence, state);
    retract(state, 0);
    unpackBlocks(features, state.cache.adopt(features.position, features.count));
  }

  /** Until the next commit it drafts only below `path`, from these features of the positions that lead there. */
  assume(sequence: DraftSequence, path: Path, featuresOf: (from: number, to: number) => Float32Array[]): void {
    const state = this.current(sequence);
    if (!state) return;
    retract(state, sharedLength(state.assumed, path));
    const [from, count] = [state.cache.known, path.length - state.assumed.length];
    if (count === 0) return;
    const features = featuresOf(from, from + count);
    for (const [index, view] of state.cache.adopt(from, count).entries()) view.set(features[index]!);
    state.assumed = path;
  }

  canDraft(sequence: DraftSequence): boolean {
    return this.current(sequence) !== undefined;
  }

  /** Those of the last position that the target has read, if they are in. The memory is the cache's own. */
  latestFeatures(sequence: DraftSequence): Float32Array | undefined {
    const { cache } = this.current(sequence) ?? {};
    return cache?.cache.view(FIRST_FEATURE, cache.known - 1, cache.known);
  }

  cost(sequence: DraftSequence): DraftCost {
    return { passMs: this.canDraft(sequence) ? this.expandMs.value : Infinity, catchUpMs: 0 };
  }

  async expand(expansions: readonly Expansion[]): Promise<Guess[][][]> {
    return expansions.map(({ sequence, paths, width }) => {
      const [state, start] = [this.current(sequence), performance.now()];
      if (!state) return [];
      const ran = this.compute(sequence, state, paths);
      const guesses = paths.map((path) => this.guesses(sequence, state, path, width));
      // The first pass also reads the prompt's features.
      if (ran) this.expandMs.observe(Math.min(3 * this.expandMs.value, performance.now() - start));
      return guesses;
    });
  }

  retrieve(sequence: DraftSequence, path: Path): Guess | undefined {
    return this.current(sequence) && this.reader?.retrieve(sequence, path);
  }

  readonly decodeAlone: Drafter['decodeAlone'] = async (sequence) => {
    const state = this.states.get(sequence);
    if (!state) return undefined;
    state.rows.set([], this.model.rootAlone(state.cache, sequence.tokens));
    state.context.update(sequence.tokens);
    return this.guessesOfRow(sequence, state, [], 1)[0]?.token;
  };

  commit(sequence: DraftSequence, from: number): void {
    const state = this.states.get(sequence);
    if (!state) return;
    retract(state, 0);
    this.guesser.commit(sequence, from);
    this.reader?.commit(sequence, from);
  }

  /** Its rows are cheap enough to run again, once they might fill the cache. */
  retain(sequence: DraftSequence): void {
    const state = this.states.get(sequence);
    if (state && state.rows.size > SCRATCH_SLOTS / 2) retract(state, 0);
  }

  release(sequence: DraftSequence): void {
    this.states.get(sequence)?.cache.cache.free();
    this.states.delete(sequence);
  }

  usage(): DrafterUsage {
    const { passMs, ownBytes, caches } = this.model;
    return { passMs, weightBytes: ownBytes, cacheBytes: caches.bytes, peakCacheBytes: caches.peakBytes };
  }

  private current(sequence: DraftSequence): SpeculatorState | undefined {
    const state = this.states.get(sequence);
    return state && state.cache.known === sequence.tokens.length + state.assumed.length - 1 ? state : undefined;
  }

  /** One pass, unless a path has ancestors that were never asked about. False if it needed none. */
  protected compute(
    { tokens }: DraftSequence,
    { cache, context, assumed, rows }: SpeculatorState,
    paths: readonly Path[],
  ): boolean {
    const before = rows.size;
    if (rows.size === 0) {
      rows.set(assumed, this.model.root(cache, tokens.concat(assumed)));
      context.update(tokens);
    }
    for (;;) {
      const missing = new PathMap<Path>();
      for (const path of paths.filter((each) => sharedLength(assumed, each) === assumed.length)) {
        const depth = path.findIndex((_, at) => at >= assumed.length && !rows.has(path.slice(0, at + 1)));
        if (depth >= 0) missing.set(path.slice(0, depth + 1), path.slice(0, depth + 1));
      }
      const next = missing.values();
      if (next.length === 0 || rows.size + next.length > SCRATCH_SLOTS) return rows.size > before;
      const nodes = next.map((path) => ({ parent: rows.get(path.slice(0, -1))!, token: path.at(-1)! }));
      for (const [index, row] of this.model.nodes(cache, nodes).entries()) rows.set(next[index]!, row);
    }
  }

  protected guesses(sequence: DraftSequence, state: SpeculatorState, path: Path, width: number): Guess[] {
    return this.guessesOfRow(sequence, state, path, width);
  }

  /** Over the whole vocabulary, until the next call. What is retrieved after `path` is mixed in. */
  protected logitsOf(
    sequence: DraftSequence,
    { context }: SpeculatorState,
    row: DraftRow,
    path: Path | undefined,
  ): Float32Array {
    return this.reduced.spread(row.logits, (all) => [
      ...context.score(row.final, all),
      ...((path && this.reader?.mix(sequence, path, all)) ?? []),
    ]);
  }

  private guessesOfRow(sequence: DraftSequence, state: SpeculatorState, path: Path, width: number): Guess[] {
    const row = state.rows.get(path);
    return row ? this.guesser.guesses(sequence, path, this.logitsOf(sequence, state, row, path), width) : [];
  }
}
