// Expands the lists that `outrider bench` is given into one configuration for each combination of their values.

import { invalid } from '../errors.js';
import type { LocalStackOptions } from '../launch/local-stack.js';
import type { ChosenPrecision } from '../model/settings.js';
import type { TreeOptions } from '../options/generation.js';
import type { StackOptions } from '../options/stack.js';
import type { BenchOptions } from './options.js';
import type { RequestMethod } from './variant.js';

export type Configuration = LocalStackOptions & StackOptions & TreeOptions & Pick<RequestMethod, 'accept'>;

type Changes = Partial<Configuration>;

/** For workers that meet a prompt more than once. Their drafters would otherwise look its answer up. */
export const FORGETFUL: Changes = { draftMemoryMb: 0 };

/** Lists one change for each of an option's values, or a single empty change if there are none. */
const each = <Name extends keyof Changes>(name: Name, values: readonly Changes[Name][]): Changes[] =>
  values.length > 0 ? values.map((value) => ({ [name]: value })) : [{}];

/** Lists every way to combine one change from each factor. */
const product = (...factors: Changes[][]): Changes[] =>
  factors.reduce((all, factor) => all.flatMap((changes) => factor.map((more) => ({ ...changes, ...more }))), [{}]);

/**
 * Returns the configuration for plain decoding, with the first value of each other list. The prefix cache is off, since
 * a prompt runs more than once and must be read each time.
 */
export function plainStack(options: BenchOptions, precision: ChosenPrecision): Configuration {
  const { schedule, mirrorFrom, device, draftDevice, tensorParallel, draftTensorParallel, draftStreams } = options;
  return {
    ...options,
    precision,
    draft: 'none',
    treePolicy: 'auto',
    treeSize: 'auto',
    accept: 'exact',
    maxBatch: 1,
    prefixCache: 0,
    schedule: schedule[0]!,
    mirrorFrom: mirrorFrom[0],
    device: device[0]!,
    draftDevice: draftDevice[0]!,
    tensorParallel: tensorParallel[0],
    draftTensorParallel: draftTensorParallel[0]!,
    draftStreams: draftStreams[0],
  };
}

function devicePairs({ device, draftDevice }: BenchOptions): Pick<StackOptions, 'device' | 'draftDevice'>[] {
  const count = Math.max(device.length, draftDevice.length);
  if (![device, draftDevice].every(({ length }) => length === 1 || length === count))
    throw invalid(
      '--device and --draft-device are paired, so they must be equally long, or one must have a single value',
    );
  return Array.from({ length: count }, (_, at) => ({
    device: device[at] ?? device[0]!,
    draftDevice: draftDevice[at] ?? draftDevice[0]!,
  }));
}

/**
 * Lists the configurations. For each device, plain decoding of one stream comes first, as the baseline for speed and
 * text.
 */
export function configurations(options: BenchOptions, precision: ChosenPrecision): Configuration[] {
  const { draft, concurrency, tensorParallel } = options;
  const schedules = options.schedule.flatMap((schedule) =>
    product(
      [{ schedule }],
      schedule === 'mirror' ? each('mirrorFrom', options.mirrorFrom) : [{ mirrorFrom: undefined }],
    ),
  );
  const plain = product(
    each('maxBatch', [1, ...(draft.includes('none') ? concurrency : [])]),
    each('tensorParallel', tensorParallel),
  );
  const drafted = product(
    each('maxBatch', concurrency),
    draft.filter((name) => name !== 'none').map((name) => ({ draft: name })),
    each('treePolicy', options.treePolicy),
    each('treeSize', options.treeSize),
    each('accept', options.accept),
    each('tensorParallel', tensorParallel),
    each('draftTensorParallel', options.draftTensorParallel),
    each('draftStreams', options.draftStreams),
    schedules,
  );
  const all = devicePairs(options).flatMap((pair) => [
    ...product([{ device: pair.device }], plain),
    ...product([pair], drafted),
  ]);
  const distinct = new Map(all.map((changes) => [JSON.stringify(changes), changes]));
  return [...distinct.values()].map((changes) => ({ ...plainStack(options, precision), ...changes }));
}
