// Runs both of WhiFlash's drafters from every position of a text that the target writes.

import { packBlocks } from '../../../decoding/int8-blocks.js';
import { entropyOf } from '../../../decoding/logprobs.js';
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
  readonly count: number;
  readonly sampling: Sampling;
  readonly treeSize: number;
}

/** Milliseconds, each time that it was measured. */
export interface MeasuredTimes {
  readonly draft: Record<RoutedDrafter, number[]>;
  /** A round's first pass: in step with the text, and after a backlog. */
  readonly inStep: number[];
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

/** The target must make the drafters' features. */
export async function measureText(
  { runner: { model }, addOns: { encoders } }: RunnerWithAddOns,
  sides: Readonly<Record<RoutedDrafter, SpeculatorDrafter>>,
  { prompt, count, sampling, treeSize }: MeasurementSettings,
  times: MeasuredTimes,
): Promise<Position[]> {
  const [text, promptLength, maxLength] = [[...prompt], prompt.length, prompt.length + count];
  const [cache, entropies] = [model.newSequence(), [] as number[]];
  while (text.length < maxLength) {
    const [logits] = (await model.pass([cache.append(text.slice(cache.length), 1).takeInput()])).logits[0]!;
    entropies.push(entropyOf(logits!));
    text.push(sample(logits!, sampling, { tokens: text, promptLength, path: [] }));
  }

  const tokens = [...prompt];
  const sequence: DraftSequence = { tokens, promptLength, maxLength, sampling };
  const lagging = { ...sequence };
  const positions: Position[] = [];
  for (const [at, entropy] of entropies.slice(0, -1).entries()) {
    const [position, from] = [at === 0 ? 0 : tokens.length - 1, tokens.length];
    const packed = packBlocks(encoders[0]!.encode(cache.along(), position, from));
    const features = { kind: 'FEATURE_KIND_SPECULATOR' as const, position, count: from - position, ...packed };
    tokens.push(text[from]!);
    const committed = { eagle: 1, block: 1 };
    for (const [side, drafter] of Object.entries(sides) as [RoutedDrafter, SpeculatorDrafter][]) {
      for (const each of [sequence, lagging]) drafter.receive(each, features);
      drafter.commit(sequence, from);
      const paths = await timed(times.draft[side], () => treeOf(drafter, sequence, treeSize, times));
      committed[side] += paths.filter((path) => path.every((token, depth) => token === text[from + 1 + depth])).length;
      if (at % BACKLOG === 0)
        await timed(times.behind, () => drafter.expand([{ sequence: lagging, paths: [[]], width: treeSize }]));
    }
    positions.push({ tokens: committed, entropy, features: sides.eagle.latestFeatures(sequence)!.slice() });
  }
  for (const drafter of Object.values(sides)) for (const each of [sequence, lagging]) drafter.release(each);
  cache.free();
  return positions;
}
