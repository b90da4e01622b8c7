// Speculators and early exits are converted inside the workers, which print nothing for the user. So their cached
// weights are inspected before the workers start, to report what will have to be made again. Importing this file loads
// no engine.

import { withCheckpoint } from '../../model/checkpoint/checkpoint.js';
import { exitDesign } from '../../model/exit/exit-design.js';
import type { Precision, Reporter } from '../../model/settings.js';
import { Speculator } from '../../model/speculator/speculator.js';
import { reportFaults } from '../../model/weights/store.js';
import { weightsFolder } from '../../model/weights/weights-folder.js';
import type { RunnerSpec } from '../runner-spec.js';
import type { AddOnSpec } from './add-on-spec.js';

export const EXIT_PRECISION: Precision = 'q8';

/** The networks to inspect. `source` is their target, and `engine` is the one that will run them. */
export type CachedNetworks = Pick<RunnerSpec, 'source' | 'engine' | 'cacheDir'> & AddOnSpec;

export function reportDamagedNetworks(networks: CachedNetworks, reporter: Reporter): void {
  const { source, engine, cacheDir, speculators = [], exit } = networks;
  if (speculators.length === 0 && !exit) return;
  const report = (network: { readonly fingerprint: string; close(): void }, precision: Precision): void => {
    network.close();
    reportFaults(weightsFolder(cacheDir, engine, network, precision), reporter);
  };
  withCheckpoint(source, (target) => {
    for (const speculator of speculators) report(new Speculator(speculator.source, target), speculator.precision);
    if (exit) report(exitDesign(exit, target), EXIT_PRECISION);
  });
}
