// Converts and times models, one after another, before the workers start. In a process of its own the
// timings are undisturbed, and the memory that quantising takes is not held by a worker for good.
import { loadRunner } from '../model/runner.js';
import type { RunnerSpec } from '../model/runner-spec.js';
import { SILENT } from '../model/settings.js';
import { runChild, tellParent } from '../services/child.js';

runChild<RunnerSpec[]>('outrider prepare', async (specs) => {
  for (const spec of specs) (await loadRunner(spec, { ...SILENT, info: (info) => tellParent({ info }) })).release();
  tellParent({ ready: '' });
});
