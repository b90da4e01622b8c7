import { LatencyModel } from '../decoding/latency-model.js';
import { Checkpoint } from './checkpoint/checkpoint.js';
import { writeAtomically } from './files.js';
import { needsExactness, PROFILE_VERSION, profileFile, type RunnerSpec, readProfile } from './runner-spec.js';
import { Model } from './runtime/model.js';
import { profileLatency } from './runtime/profiling.js';
import type { Precision, Reporter } from './settings.js';
import { Encoder } from './speculator/encoder.js';
import { Speculator } from './speculator/speculator.js';
import { ensureWeights } from './weights/store.js';

/** A loaded model, and what its passes cost here. The caller releases it. */
export interface Runner {
  readonly model: Model;
  readonly precision: Precision;
  readonly latency: LatencyModel;
  /** For the speculators that it makes features for. */
  readonly encoders: readonly Encoder[];
  release(): void;
}

/** Converts the model and measures its passes first, unless the cache has both. */
export async function loadRunner(spec: RunnerSpec, reporter: Reporter): Promise<Runner> {
  const { source, precision, threads, sequences, cacheDir } = spec;
  const checkpoint = new Checkpoint(source);
  let model: Model | undefined;
  const [speculators, encoders]: [Speculator[], Encoder[]] = [[], []];
  const release = () => {
    for (const encoder of encoders) encoder.release();
    for (const speculator of speculators) speculator.close();
    model?.release();
    checkpoint.close();
  };
  try {
    const weights = await ensureWeights(checkpoint, precision, { cacheDir, threads, reporter });
    for (const { source } of spec.speculators ?? []) speculators.push(new Speculator(source, checkpoint));
    const states = [...new Set(speculators.flatMap(({ design }) => design.states))];
    model = await Model.load(checkpoint, weights, { threads, sequences, states, exact: needsExactness(spec) });
    for (const [index, speculator] of speculators.entries()) {
      const converted = await speculator.weights(spec.speculators![index]!.precision, cacheDir);
      encoders.push(await Encoder.load(speculator, converted, states));
    }
    const file = profileFile(weights.folder, spec);
    let profile = readProfile(file);
    if (!profile) {
      reporter.info(`Timing ${source.name} in ${precision} on this machine…`);
      profile = await profileLatency(model);
      writeAtomically(file, JSON.stringify({ version: PROFILE_VERSION, profile }));
    }
    // The first pass is slow, and would give the latency model a false start.
    await model.read([0]);
    return { model, precision, latency: new LatencyModel(profile), encoders, release };
  } catch (error) {
    release();
    throw error;
  }
}
