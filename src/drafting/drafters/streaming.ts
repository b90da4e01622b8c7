// Speculative streaming (Bhendawade et al., 2024), as Mirror-SD uses it in its drafter. Each node that is run has
// lookahead streams below it, which guess the tokens after the next. The first stream's guesses answer the tree's next
// level with no pass. The second's ride along in the following pass, where the main stream checks them.

import type { Guess } from '../../decoding/candidate-tree.js';
import type { Path } from '../../decoding/path-map.js';
import { rank } from '../../decoding/sampler.js';
import { invalid } from '../../errors.js';
import { withCheckpoint } from '../../model/checkpoint/checkpoint.js';
import type { ModelSource } from '../../model/checkpoint/layout.js';
import { ReducedLogits } from '../../model/speculator/reduced-logits.js';
import { SpdCheckpoint } from '../../model/speculator/spd.js';
import type { Runner } from '../../runner/runner.js';
import type { DraftSequence } from '../draft-sequence.js';
import type { Expansion } from '../drafter.js';
import { type DraftChoice, type DrafterKind, type DrafterPlan, drafterRunner } from './drafter-kind.js';
import { ModelDrafter } from './model-drafter.js';
import { Guesser } from './parts/guesser.js';

/** How many of a stream's best tokens are run in the next pass. */
const GUESSES_PER_STREAM = 2;
/** A batch of more sequences than this uses only one stream (Mirror-SD, App. D.1). */
const FULL_BATCH = 8;

export class StreamingDrafter extends ModelDrafter {
  readonly firstGuess: number | undefined;
  protected override readonly guesser = new Guesser(false);
  private readonly streamGuesser = new Guesser(false);
  private readonly reduced: ReducedLogits;

  /** The runner must have been loaded from `trained`, which must have at least this many streams. */
  constructor(
    name: string,
    runner: Runner,
    trained: SpdCheckpoint,
    targetVocabSize: number,
    private readonly streams: number,
  ) {
    super(name, runner, targetVocabSize);
    this.firstGuess = trained.firstGuess;
    this.reduced = new ReducedLogits(trained.head.tokens, targetVocabSize);
  }

  override commit(sequence: DraftSequence, from: number): void {
    this.streamGuesser.commit(sequence, from);
    super.commit(sequence, from);
  }

  /** A chain of the streams' guesses alone is no better than the tree's own nodes. */
  override retrieve(): undefined {
    return undefined;
  }

  protected override needsPass({ sequence, paths }: Expansion): boolean {
    return paths.some((path) => !this.stateOf(sequence).logits.has(path) && !this.streamLogits(sequence, path, 1));
  }

  protected override async lookAheadPaths(
    sequence: DraftSequence,
    asked: readonly Path[],
    batch: number,
  ): Promise<Path[]> {
    const { tokens, promptLength, sampling } = sequence;
    const best = asked[0]!;
    const streams = batch > FULL_BATCH ? Math.min(1, this.streams) : this.streams;
    // The best node has no row yet, so its nearest ancestor's streams guess what follows it.
    const guessed: Path[] = [];
    for (let path = best, ahead = 1; ahead <= streams; ahead++) {
      const row = this.streamLogits(sequence, path, ahead);
      if (!row) continue;
      const next = rank(this.reduced.spread(row), sampling, { tokens, promptLength, path }, GUESSES_PER_STREAM).tokens;
      guessed.push(...next.map((token) => [...path, token]));
      path = guessed.at(-next.length) ?? path;
    }
    return [...asked, ...guessed].map((path) => this.streamPath(sequence, path, streams));
  }

  protected override guesses(sequence: DraftSequence, path: Path, width: number): Guess[] {
    const main = this.stateOf(sequence).logits.get(path);
    const row = main ?? this.streamLogits(sequence, path, 1);
    return row
      ? (main ? this.guesser : this.streamGuesser).guesses(sequence, path, this.reduced.spread(row), width)
      : [];
  }

  /**
   * Returns the path of a node's last stream. The streams are a chain below the node, and stream n has the node's token
   * plus n times the vocabulary's size.
   */
  private streamPath({ tokens }: DraftSequence, path: Path, streams: number): Path {
    const token = path.at(-1) ?? tokens.at(-1)!;
    return [...path, ...Array.from({ length: streams }, (_, stream) => token + (stream + 1) * this.targetVocabSize)];
  }

  /** Returns the logits after `path`, as a stream of the ancestor that is `levels` above it predicted them. */
  private streamLogits(sequence: DraftSequence, path: Path, levels: number): Float32Array | undefined {
    if (path.length < levels) return undefined;
    return this.stateOf(sequence).logits.get(this.streamPath(sequence, path.slice(0, -levels), levels));
  }
}

interface StreamingSettings {
  /** How many of the drafter's lookahead streams are used. */
  readonly streams: number;
}

export function planSpd(source: ModelSource, choice: DraftChoice): DrafterPlan<StreamingSettings> {
  const { draft: name, target, precision = 'q8', shards = 1 } = choice;
  const trained = withCheckpoint(target.source, (checkpoint) => new SpdCheckpoint(source, checkpoint));
  trained.close();
  const streams = choice.options?.draftStreams ?? trained.streams;
  if (streams > trained.streams) throw invalid(`--draft-streams must be at most ${trained.streams}, which ${name} has`);
  if (shards !== 1 && shards !== trained.tracks)
    throw invalid(`--draft-tensor-parallel must be 1 or ${trained.tracks}, the tracks of ${name}, not ${shards}`);
  return { runner: { ...drafterRunner(source, precision, choice), draftsFor: target.source }, settings: { streams } };
}

export const spd: DrafterKind<StreamingSettings> = {
  async load({ name, runner: model, settings }, resources) {
    const { runner } = await resources.loadRunner(model!);
    const trained = new SpdCheckpoint(model!.source, runner.checkpoint);
    try {
      return new StreamingDrafter(name, runner, trained, resources.vocabSize, settings!.streams);
    } finally {
      trained.close();
    }
  },
};
