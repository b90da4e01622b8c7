// Runs both of WhiFlash's drafters from every position of a text that the target writes.

import { packBlocks } from '../../../decoding/int8-blocks.js';
import { entropyOf } from '../../../decoding/logprobs.js';
import { startsWith } from '../../../decoding/path-map.js';
import { adaptive } from '../../../decoding/policies/adaptive.js';
import type { Position, RoutedDrafter } from '../../../decoding/routing/replay.js';
import { type Sampling, sample } from '../../../decoding/sampler.js';
import type { RunnerWithAddOns } from '../../../runner/add-ons.js';
import type { DraftSequence } from '../../draft-sequence.js';
import { grow } from '../../round.js';
import type { SpeculatorDrafter } from '../speculator.js';

/** A switch is timed after this many tokens that the drafter has missed. */
const BACKLOG = 8;

export interface MeasurementSettings {
  readonly prompt: readonly number[];
  /** How many tokens the target writes after the prompt. */
  readonly count: number;
  readonly sampling: Sampling;
  readonly treeSize: number;
}

/** Lists of measured times, in milliseconds. `measureText` adds to them. */
export interface MeasuredTimes {
  /** The time that each drafter took to draft a whole tree. */
  readonly draft: Record<RoutedDrafter, number[]>;
  /** The time of a round's first pass, for a drafter that also drafted the round before. */
  readonly inStep: number[];
  /** The time of a round's first pass, for a drafter that has missed `BACKLOG` tokens. */
  readonly behind: number[];
}

async function timed<T>(into: number[], work: () => Promise<T>): Promise<T> {
  const start = performance.now();
  return work().finally(() => into.push(performance.now() - start));
}

async function treeOf(
  drafter: SpeculatorDrafter,
  sequence: DraftSequence,
  size: number,
  times: MeasuredTimes,
): Promise<readonly (readonly number[])[]> {
  const round = grow({ sequence, drafter, policy: adaptive, budget: { size } });
  let next = round.next();
  for (let into = times.inStep; !next.done; into = []) {
    const { nodes, width } = next.value;
    const [guesses] = await timed(into, () =>
      drafter.expand([{ sequence, width, paths: nodes.map(({ path }) => path) }]),
    );
    next = round.next(guesses!);
  }
  return next.value.nodes.map(({ path }) => path);
}

/**
 * Has the target write a text, and returns what each drafter would commit from each position of it. The target must
 * have been loaded with the encoder of the drafters' features.
 */
export async function measureText(
  { runner: { model }, addOns: { encoders } }: RunnerWithAddOns,
  drafters: Readonly<Record<RoutedDrafter, SpeculatorDrafter>>,
  { prompt, count, sampling, treeSize }: MeasurementSettings,
  times: MeasuredTimes,
): Promise<Position[]> {
  const text = [...prompt];
  const promptLength = prompt.length;
  const maxLength = prompt.length + count;
  const cache = model.newSequence();
  const entropies: number[] = [];
  while (text.length < maxLength) {
    const [logits] = (await model.pass([cache.append(text.slice(cache.length), 1).takeInput()])).logits[0]!;
    entropies.push(entropyOf(logits!));
    text.push(sample(logits!, sampling, { tokens: text, promptLength, path: [] }));
  }

  const tokens = [...prompt];
  const sequence: DraftSequence = { tokens, promptLength, maxLength, sampling };
  // This twin shares the tokens but is expanded only now and then, to time a pass after a backlog.
  const lagging = { ...sequence };
  const positions: Position[] = [];
  for (const [at, entropy] of entropies.slice(0, -1).entries()) {
    const position = at === 0 ? 0 : tokens.length - 1;
    const from = tokens.length;
    const packed = packBlocks(encoders[0]!.encode(cache.along(), position, from));
    const features = { kind: 'FEATURE_KIND_SPECULATOR' as const, position, count: from - position, ...packed };
    tokens.push(text[from]!);
    const continuation = text.slice(from + 1);
    const committed = { eagle: 1, block: 1 };
    for (const [side, drafter] of Object.entries(drafters) as [RoutedDrafter, SpeculatorDrafter][]) {
      for (const each of [sequence, lagging]) drafter.receive(each, features);
      drafter.commit(sequence, from);
      const paths = await timed(times.draft[side], () => treeOf(drafter, sequence, treeSize, times));
      committed[side] += paths.filter((path) => startsWith(continuation, path)).length;
      if (at % BACKLOG === 0)
        await timed(times.behind, () => drafter.expand([{ sequence: lagging, paths: [[]], width: treeSize }]));
    }
    positions.push({ tokens: committed, entropy, features: drafters.eagle.latestFeatures(sequence)!.slice() });
  }
  for (const drafter of Object.values(drafters)) for (const each of [sequence, lagging]) drafter.release(each);
  cache.free();
  return positions;
}
