import os from 'node:os';
import { readProfile, writeProfile } from '../../src/runtime/profile-file.js';
import { profileFile } from '../../src/runtime/runner-spec.js';
import { fromHub, loadModel, specOf } from '../support/checkpoints.js';
import { fixedProfile } from '../support/latency.js';

/** About what a core reads in a millisecond. A pass is bound by reading the weights. */
const BYTES_PER_MS = 20e6;

/**
 * Downloads a model, converts it into the run's cache, and stores fixed timings for it there. A command then starts at
 * once, where it would have spent seconds on timing the model for each number of threads.
 */
export async function prepare(id, precision = 'f32') {
  const { folder } = await fromHub(id);
  const model = await loadModel(folder, precision, { threads: 1 });
  const { weights } = model;
  model.release();
  for (let threads = 1; threads <= os.availableParallelism(); threads++) {
    const file = profileFile(weights.folder, specOf(folder, { precision, threads }));
    if (!readProfile(file)) writeProfile(file, 'fixed', fixedProfile(weights.manifest.bytes / BYTES_PER_MS));
  }
}
