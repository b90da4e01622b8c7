// Some methods load something of their own beside a model. It is loaded here, so that a runner knows nothing of it.
import type { ShiftBound } from '../decoding/acceptance/shift-bound.js';
import { Checkpoint } from '../model/checkpoint/checkpoint.js';
import type { Reporter } from '../model/settings.js';
import { Speculator } from '../model/speculator/speculator.js';
import { loadShiftBound } from '../runtime/arc-calibration.js';
import type { AddOnSpec } from '../runtime/speculators/add-on-spec.js';
import { ExitHead } from '../runtime/speculators/exit-head.js';
import { FeatureEncoder } from '../runtime/speculators/feature-encoder.js';
import type { ShardedSpec } from '../sharding/connect.js';
import { loadRunner, type Runner, type RunnerOptions } from './runner.js';

export interface AddOns {
  /** The feature encoder of each speculator that the model makes features for. */
  readonly encoders: readonly FeatureEncoder[];
  /** Mirror-SD's early exit, which reads the hidden state partway through a pass. */
  readonly exit?: ExitHead | undefined;
  /** ARC-Decode's calibration. */
  readonly shiftBound?: ShiftBound | undefined;
}

/** A model with everything that is loaded beside it, as a target worker runs it. */
export type TargetSpec = ShardedSpec & AddOnSpec;

/** A runner and its add-ons. Releasing the runner releases the add-ons too. */
export interface RunnerWithAddOns {
  readonly runner: Runner;
  readonly addOns: AddOns;
}

export async function loadWithAddOns(
  spec: TargetSpec,
  reporter: Reporter,
  options: Pick<RunnerOptions, 'shardProcesses'> = {},
): Promise<RunnerWithAddOns> {
  const owned: ({ close(): void } | { release(): void })[] = [];
  const own = <T extends (typeof owned)[number]>(resource: T): T => {
    owned.push(resource);
    return resource;
  };
  const release = () => {
    for (const resource of owned.splice(0).reverse()) 'release' in resource ? resource.release() : resource.close();
  };
  try {
    // The speculators are opened first, because the model must know which hidden states to keep for them.
    const speculators = (spec.speculators ?? []).map(({ source, precision }) => ({
      speculator: own(new Speculator(source, own(new Checkpoint(spec.source)))),
      precision,
    }));
    const states = [...new Set(speculators.flatMap(({ speculator }) => speculator.design.states))];
    const cuts = spec.exit ? [spec.exit.layer] : [];
    const runner = own(await loadRunner(spec, reporter, { ...options, states, cuts }));
    const { model, checkpoint } = runner;
    const encoders: FeatureEncoder[] = [];
    for (const { speculator, precision } of speculators)
      encoders.push(own(await FeatureEncoder.load(speculator, { ...spec, precision }, states)));
    const exit = spec.exit && own(await ExitHead.load(spec.exit, checkpoint, spec));
    const shiftBound = spec.calibration && (await loadShiftBound(spec.calibration, model, checkpoint, reporter));
    return { runner: { ...runner, release }, addOns: { encoders, exit, shiftBound } };
  } catch (error) {
    release();
    throw error;
  }
}
